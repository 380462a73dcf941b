//go:build alltools

package topologies_test

import (
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestARingTakesOverFromTwemproxyWithoutMovingData(t *testing.T) {
	t.Parallel()
	if runtime.GOARCH != "amd64" {
		t.Skip("the reference is nutcracker on x86, where char is signed")
	}
	socket := filepath.Join(t.TempDir(), "s")
	nodes := []*testkit.Redis{testkit.StartRedis(t), testkit.StartRedis(t), testkit.StartRedis(t, "--unixsocket", socket)}
	places := strings.NewReplacer("A", nodes[0].Addr, "B", nodes[1].Addr, "C", nodes[2].Addr, "S", socket)
	for name, ring := range map[string]struct{ hashTag, servers string }{
		"unnamed":          {"{}", "A:1,B:1,C:1"},
		"named, by weight": {"{}", "A:1 alpha,B:5 beta,C:2 gamma"},
		"mixed, other tag": {"::", "A:3,B:1 beta,C:2"},
		"without a tag":    {"", "A:1 alpha,B:1 beta,C:1 gamma"},
		"with comments":    {"{}", "A:1 #old,B:1 beta # new,C:1 # rack 7"},
		"on a socket":      {"{}", "A:1,B:1,S:2"},
		"with two names":   {"{}", "A:1 alpha,A:2 beta,S:1 gamma"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, node := range nodes {
				testkit.Dial(t, node.Addr).OK("FLUSHALL")
			}
			servers := strings.Split(places.Replace(ring.servers), ",")
			flags := []string{"--hash-tag", ring.hashTag}
			for _, server := range servers {
				flags = append(flags, "--shard", server)
			}
			old, c := testkit.StartTwemproxy(t, ring.hashTag, servers...), testkit.StartProxy(t, "", flags...).Dial()
			for i := range 50 {
				for _, format := range []string{"%d:user", "a{%d}b", "{}%d{x}", "a:%d:b", "ключ%d鍵", "\xff%d\x00\x80"} {
					key := fmt.Sprintf(format, i*7919)
					old.OK("SET", key, "v")
					require.Equal(t, testkit.Int(2), c.Do("APPEND", key, "w"), "key %q", key)
				}
			}
			require.Equal(t, testkit.Int(300), c.Do("DBSIZE"), "each node counts once")
		})
	}
}
