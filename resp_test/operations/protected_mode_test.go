package operations_test

import (
	"net"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

var protectedModeWarning = regexp.MustCompile(`level=WARN .*protected mode`)

func TestBindingBeyondLoopbackBeforeARedisWithoutAPasswordLogsAWarning(t *testing.T) {
	t.Parallel()
	// Redis comes second, as it often does under an orchestrator.
	redis := testkit.NewRedis(t)
	proxy := testkit.StartProxy(t, redis.Addr, "--bind", "0.0.0.0")
	redis.Start()
	testkit.Eventually(t, "the warning is logged", func() bool { return protectedModeWarning.MatchString(proxy.Logs()) })
}

func TestThereIsNoProtectedModeWarningOnLoopbackOrWithAPassword(t *testing.T) {
	t.Parallel()
	for bind, password := range map[string]string{"127.0.0.1": "", "0.0.0.0": "secret"} {
		redis := testkit.StartRedis(t, "--requirepass", password)
		proxy := testkit.StartProxy(t, "redis://:"+password+"@"+redis.Addr, "--bind", bind)
		_, port, err := net.SplitHostPort(proxy.Addr)
		require.NoError(t, err)
		c := testkit.Dial(t, net.JoinHostPort("127.0.0.1", port))
		if password != "" {
			c.OK("AUTH", password)
		}
		scene.AssertServiceResumes(t, c)
		assert.NotRegexp(t, protectedModeWarning, proxy.Logs(), bind)
	}
}
