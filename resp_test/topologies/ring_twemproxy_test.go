//go:build alltools

package topologies_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestARingTakesOverFromTwemproxyWithoutMovingData(t *testing.T) {
	t.Parallel()
	if runtime.GOARCH != "amd64" {
		t.Skip("the reference is nutcracker on x86, where char is signed")
	}
	nodes := []*testkit.Redis{testkit.StartRedis(t), testkit.StartRedis(t), testkit.StartRedis(t)}
	for name, ring := range map[string]struct {
		hashTag  string
		suffixes []string
	}{
		"unnamed":          {"{}", []string{":1", ":1", ":1"}},
		"named, by weight": {"{}", []string{":1 alpha", ":5 beta", ":2 gamma"}},
		"mixed, other tag": {"::", []string{":3", ":1 beta", ":2"}},
		"without a tag":    {"", []string{":1 alpha", ":1 beta", ":1 gamma"}},
	} {
		t.Run(name, func(t *testing.T) {
			var servers []string
			flags := []string{"--hash-tag", ring.hashTag}
			for i, node := range nodes {
				testkit.Dial(t, node.Addr).OK("FLUSHALL")
				servers = append(servers, node.Addr+ring.suffixes[i])
				flags = append(flags, "--shard", servers[i])
			}
			old, c := testkit.StartTwemproxy(t, ring.hashTag, servers...), testkit.StartProxy(t, "", flags...).Dial()
			for i := range 50 {
				for _, format := range []string{"%d:user", "a{%d}b", "{}%d{x}", "a:%d:b", "ключ%d鍵", "\xff%d\x00\x80"} {
					key := fmt.Sprintf(format, i*7919)
					old.OK("SET", key, "v")
					require.Equal(t, testkit.Int(2), c.Do("APPEND", key, "w"), "key %q", key)
				}
			}
		})
	}
}
