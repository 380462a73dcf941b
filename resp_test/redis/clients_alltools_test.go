//go:build alltools

package redis_test

import (
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const ioredisPackage = "ioredis@6.2.0"

// requireSameTranscript runs a program of testdata/clients, which takes a host and a port and prints
// what its commands return, against Redis and then through the proxy.
func requireSameTranscript(t *testing.T, program string, args ...string) {
	t.Helper()
	s := scene.New(t)
	run := func(addr string) string {
		host, port, err := net.SplitHostPort(addr)
		require.NoError(t, err)
		s.Direct.Pipeline("FLUSHALL", "SCRIPT FLUSH")
		return scene.RunClient(t, "", program, append(args, host, port)...)
	}
	want := run(s.Redis.Addr)
	require.True(t, strings.HasSuffix(want, "done\n"), want)
	assert.Equal(t, want, run(s.Proxy.Addr))
	assert.Positive(t, s.Proxy.Stat("hits"))
}

func TestRedisPyWorksWithItsDefaults(t *testing.T) {
	t.Parallel()
	requireSameTranscript(t, scene.PythonWith(t, "redis"), "../../testdata/clients/use_redis_py.py")
}

func TestIoredisWorksWithItsDefaults(t *testing.T) {
	t.Parallel()
	requireSameTranscript(t, "node", scene.WithNodePackages(t, "../../testdata/clients", ioredisPackage)+"/use_ioredis.js")
}
