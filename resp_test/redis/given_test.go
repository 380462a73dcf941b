package redis_test

import (
	"os"
	"os/exec"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// This is how the test profile of compose.yaml runs the tests.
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
