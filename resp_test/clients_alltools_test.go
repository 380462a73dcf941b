//go:build alltools

package resp_test

import (
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/internal/testkit"
)

const ioredisPackage = "ioredis@6.2.0"

// requireSameTranscript runs a program of testdata/clients, which takes a host and a port and prints
// what its commands return, against Redis and then through the proxy.
func requireSameTranscript(t *testing.T, program string, args ...string) {
	t.Helper()
	s := newScene(t)
	run := func(addr string) string {
		host, port, err := net.SplitHostPort(addr)
		require.NoError(t, err)
		s.direct.Pipeline("FLUSHALL", "SCRIPT FLUSH")
		return runClient(t, "", program, append(args, host, port)...)
	}
	want := run(s.redis.Addr)
	require.True(t, strings.HasSuffix(want, "done\n"), want)
	assert.Equal(t, want, run(s.proxy.Addr))
	assert.Positive(t, s.proxy.Stat("hits"))
}

func TestRedisPyWorksWithItsDefaults(t *testing.T) {
	t.Parallel()
	// Debian's packages serve only its own Python, which may not be the first on PATH.
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-c", "import redis").Run() == nil {
			requireSameTranscript(t, python, "../testdata/clients/use_redis_py.py")
			return
		}
	}
	testkit.Missing(t, "no Python has redis-py; install python3-redis")
}

func TestIoredisWorksWithItsDefaults(t *testing.T) {
	t.Parallel()
	testkit.Binary(t) // Skips before the download if addresses are given.
	dir := t.TempDir()
	runClient(t, "", "npm", "install", "--prefix", dir, "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund", ioredisPackage)
	// Node looks for packages beside the program.
	require.NoError(t, os.CopyFS(dir, os.DirFS("../testdata/clients")))
	requireSameTranscript(t, "node", dir+"/use_ioredis.js")
}
