package scene

import (
	"bytes"
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// FileHolding returns the path of a new file that ends with the test.
func FileHolding(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// PythonWith returns a Python that has a module, which Debian packages as python3-MODULE.
func PythonWith(t *testing.T, module string) string {
	t.Helper()
	// Debian's packages serve only its own Python, which may not be the first on PATH.
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-c", "import "+module).Run() == nil {
			return python
		}
	}
	testkit.Missing(t, "no Python has the module "+module+"; install python3-"+module)
	return ""
}

// WithNodePackages returns a copy of a folder with packages in it, since Node looks for them beside the program.
func WithNodePackages(t *testing.T, folder string, packages ...string) string {
	t.Helper()
	testkit.Binary(t) // Skips before the download if addresses are given.
	dir := t.TempDir()
	install := []string{"install", "--prefix", dir, "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund"}
	RunClient(t, "", "npm", append(install, packages...)...)
	require.NoError(t, os.CopyFS(dir, os.DirFS(folder)))
	return dir
}

// slowCommandNote matches the time that redis-cli prints after a command that took half a second.
var slowCommandNote = regexp.MustCompile(`(?m)^\(\d+\.\d\ds\)\n`)

// RunClient runs a program that must succeed, and returns what it printed on either stream.
func RunClient(t *testing.T, stdin, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testkit.Tool(t, program), args...)
	cmd.Stdin = strings.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s %q printed:\n%s", program, args, bytes.TrimSpace(output))
	return slowCommandNote.ReplaceAllString(string(output), "")
}

// HostAndPort returns an address as flags of redis-cli and redis-benchmark, followed by more.
func HostAndPort(t *testing.T, addr string, more ...string) []string {
	t.Helper()
	host, port, err := net.SplitHostPort(addr)
	require.NoError(t, err)
	return append([]string{"-h", host, "-p", port}, more...)
}
