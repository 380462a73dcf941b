package harm_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestManyKindsOfNamesHitPastTheBudgetWhileOtherKeysAreWritten(t *testing.T) {
	t.Parallel()
	const keys = 300
	namespaces := strings.Fields("account address article avatar basket brand cart category comment coupon device event " +
		"feed flag group image invoice locale menu order page price product profile review search stock tag team user")
	for name, keyOf := range map[string]func(int) string{
		"UUIDs":         func(i int) string { return fmt.Sprintf("%08x-51c0-4e7a-a1b2-%012x", uint32(i)*2654435761, i) },
		"30 namespaces": func(i int) string { return fmt.Sprint(namespaces[i%len(namespaces)], ":", i) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.NewBefore(t, testkit.StartRedis(t), "--tracking-budget", "2000")
			for i := range keys {
				s.Direct.OK("SET", keyOf(i), "old")
			}
			testkit.Eventually(t, "nine reads in ten hit, and not by the empty prefix", func() bool {
				before := s.Proxy.Stat("hits")
				for i := range keys {
					s.Client.Do("GET", keyOf(i))
					s.Direct.Do("INCR", "visits")
				}
				return s.Proxy.Stat("hits")-before > keys*9/10 && scene.NodeCosts(t, s.Proxy, "prefixes") > 1
			})
			s.Direct.OK("SET", keyOf(keys-1), "new")
			scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", keyOf(keys-1))
		})
	}
}
