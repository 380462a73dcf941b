//go:build alltools

package operations_test

import (
	"regexp"
	"strconv"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestTheStatusPageShowsReplicas(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	s := scene.NewReplicated(t, 2, "--http-port", strconv.Itoa(testkit.FreePort(t)))
	s.Replicas[1].Kill()
	page := testkit.OpenBrowser(t, "http://"+s.Proxy.HTTPAddr+"/")
	for i, state := range []string{"serving", "left out: down"} {
		row := regexp.MustCompile(s.Replicas[i].Addr + `\s*` + s.Primary.Addr + `\s*` + state + `\s*[\d.]+ ms\s*\S+\s*[\d.]+%`)
		testkit.Eventually(t, "a replica is "+state, func() bool { return row.MatchString(page.Text("#replicas")) })
	}
}
