//go:build image

// This file builds the Dockerfile with buildah and runs the result, without pulling any image.
// It needs root on Linux and takes minutes, so it runs under `make test-image` only.

package deploy_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// buildah keeps its images in a folder of the test's own.
type buildah struct {
	t   *testing.T
	dir string
}

func (b buildah) command(args ...string) *exec.Cmd {
	storage := []string{"--storage-driver", "vfs", "--root", b.dir + "/root", "--runroot", b.dir + "/run"}
	cmd := exec.Command(testkit.Tool(b.t, "buildah"), slices.Concat(storage, args)...)
	cmd.Env = append(os.Environ(), "BUILDAH_ISOLATION=chroot", "BUILDAH_FORMAT=docker") // OCI's format has no health check
	return cmd
}

func (b buildah) run(args ...string) string {
	b.t.Helper()
	return output(b.t, b.command(args...))
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	require.NoError(t, err, "%s\n%s\n%s", cmd, stdout, stderr.String())
	return strings.TrimSpace(string(stdout))
}

func goEnv(t *testing.T, name string) string { return output(t, exec.Command("go", "env", name)) }

// makeBuilder makes a stand-in for the golang image from this machine's Go, shell and certificates.
// It returns the flags that lend it this machine's modules and build cache.
func (b buildah) makeBuilder(name string) []string {
	const certificates = "/etc/ssl/certs/ca-certificates.crt"
	container := b.run("from", "scratch")
	root := b.run("mount", container)
	libraries := regexp.MustCompile(`/\S+`).FindAllString(output(b.t, exec.Command("ldd", "/bin/sh")), -1)
	for _, file := range append(libraries, "/bin/sh", certificates) {
		content, err := os.ReadFile(file)
		require.NoError(b.t, err)
		require.NoError(b.t, os.MkdirAll(filepath.Dir(root+file), 0o755))
		require.NoError(b.t, os.WriteFile(root+file, content, 0o755))
	}
	require.NoError(b.t, os.Mkdir(root+"/tmp", 0o777))
	b.run("copy", container, goEnv(b.t, "GOROOT"), "/usr/local/go")
	b.run("config", "--env", "PATH=/usr/local/go/bin:/bin", "--env", "GOPATH=/go", "--env", "GOCACHE=/cache",
		"--env", "GOPROXY=file:///modules", container)
	b.run("commit", "--rm", container, name)

	output(b.t, exec.Command("go", "mod", "download"))
	return []string{"-v", goEnv(b.t, "GOMODCACHE") + "/cache/download:/modules:ro", "-v", goEnv(b.t, "GOCACHE") + ":/cache"}
}

func TestTheImageServesAndPassesTheTestProfile(t *testing.T) {
	b := buildah{t, t.TempDir()}
	caches := b.makeBuilder("builder")
	build := slices.Concat([]string{"build", "--layers", "--pull-never", "--build-arg", "GO_IMAGE=localhost/builder"}, caches)
	b.run(slices.Concat(build, []string{"--build-arg", "VERSION=1.2.3", "-t", "nearcache", ".."})...)

	var image struct {
		Docker struct {
			Config struct {
				Entrypoint  []string
				Healthcheck struct{ Test []string }
			}
		}
	}
	require.NoError(t, json.Unmarshal([]byte(b.run("inspect", "--type", "image", "nearcache")), &image))
	entrypoint, healthCheck := image.Docker.Config.Entrypoint, image.Docker.Config.Healthcheck.Test
	require.Greater(t, len(healthCheck), 1)

	// The container shares this machine's network, so it gets loopback and free ports.
	redis, port, httpPort := testkit.StartRedis(t), testkit.FreePort(t), testkit.FreePort(t)
	container := b.run("from", "--pull-never", "nearcache")
	inside := func(command ...string) *exec.Cmd {
		return b.command(slices.Concat([]string{"run", "-e", "NEARCACHE_REDIS=" + redis.Addr, "-e", "NEARCACHE_BIND=127.0.0.1",
			"-e", fmt.Sprint("NEARCACHE_PORT=", port), "-e", fmt.Sprint("NEARCACHE_HTTP_PORT=", httpPort), container, "--"}, command)...)
	}
	assert.Equal(t, "nearcache 1.2.3", output(t, inside(append(entrypoint, "--version")...)))
	assert.Error(t, inside(healthCheck[1:]...).Run(), "nothing serves yet")

	shared := filepath.Join(b.run("mount", container), "shared")
	require.NoError(t, os.Mkdir(shared, 0o777))
	require.NoError(t, os.Chmod(shared, 0o777))
	proxy := testkit.StartProcess(t, inside(append(entrypoint, "--pid", "/shared/pid")...))
	proxy.WaitForLog("msg=ready")
	pid := readPid(t, shared+"/pid")
	t.Cleanup(func() {
		require.NoError(t, syscall.Kill(pid, syscall.SIGTERM))
		assert.Zero(t, proxy.ExitCode())
	})
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	require.NoError(t, err)
	assert.Contains(t, string(status), "Uid:\t65532\t")
	testkit.Eventually(t, "the health check passes", func() bool { return inside(healthCheck[1:]...).Run() == nil })

	c := testkit.Dial(t, testkit.Loopback(port))
	c.OK("SET", "k", "v")
	assert.Equal(t, testkit.Bulk("v"), c.Do("GET", "k"))
	assert.Equal(t, "200 v", testkit.DialHTTP(t, testkit.Loopback(httpPort)).Get("/cache/k").Outcome())
	assert.Equal(t, 1, redis.Calls("get"))

	// What the test service of compose.yaml does.
	b.run(slices.Concat(build, []string{"--target", "source", "-t", "tests", ".."})...)
	report := b.run(slices.Concat([]string{"run"}, caches, []string{
		"-e", "NEARCACHE_TEST_PROXY=" + testkit.Loopback(port), "-e", "NEARCACHE_TEST_REDIS=" + redis.Addr,
		b.run("from", "--pull-never", "tests"), "--", "go", "test", "-count=1", "-v", "-tags", "alltools", "./resp_test/...",
	})...)
	passed := strings.Count(report, "\n--- PASS")
	assert.Positive(t, passed)
	t.Logf("%d black-box tests passed against the container", passed)

	redis.Kill()
	testkit.Eventually(t, "the health check fails", func() bool { return inside(healthCheck[1:]...).Run() != nil })
}

func readPid(t *testing.T, path string) (pid int) {
	t.Helper()
	testkit.Eventually(t, "the pid is written", func() bool {
		text, _ := os.ReadFile(path)
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return pid > 0
	})
	return pid
}
