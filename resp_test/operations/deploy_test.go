package operations_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// A misspelled variable would leave a deployment on the default.
func TestEveryVariableInTheDeploymentFilesIsAFlag(t *testing.T) {
	t.Parallel()
	help, err := exec.Command(testkit.Binary(t), "--help").Output()
	require.NoError(t, err)
	for _, file := range []string{
		"Dockerfile", "compose.yaml", "deploy/kubernetes/service.yaml", "deploy/kubernetes/sidecar.yaml",
		"deploy/systemd/nearcache.service", "docs/deployment.md",
	} {
		text, err := os.ReadFile("../../" + file)
		require.NoError(t, err)
		variables := regexp.MustCompile(`NEARCACHE_([A-Z_]+)`).FindAllStringSubmatch(string(text), -1)
		require.NotEmpty(t, variables, file)
		for _, variable := range variables {
			if flag := "--" + strings.ToLower(strings.ReplaceAll(variable[1], "_", "-")); !strings.HasPrefix(flag, "--test-") {
				assert.True(t, regexp.MustCompile(flag+`[ ,]`).Match(help), "%s in %s", variable[0], file)
			}
		}
	}
}

// This is how the test profile of compose.yaml runs this package.
func TestTheTestsRunAgainstGivenAddresses(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t) // that of compose.yaml
	redis := testkit.StartRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr)
	proxy.WaitTracking("on")
	self, err := os.Executable()
	require.NoError(t, err)
	// The client libraries are slow to start, and have their own run.
	tests := exec.Command(self, "-test.v", "-test.timeout=5m", "-test.skip=Ioredis|RedisPy")
	tests.Env = append(os.Environ(), "NEARCACHE_TEST_PROXY="+proxy.Addr, "NEARCACHE_TEST_REDIS="+redis.Addr)
	report, err := tests.CombinedOutput()
	require.NoError(t, err, "%s", regexp.MustCompile(`(?m)^(=== |--- SKIP|.*needs processes of its own).*\n`).ReplaceAll(report, nil))
	assert.Contains(t, string(report), "--- PASS")
	assert.Positive(t, proxy.Stat("hits"), "the given proxy was used")
}
