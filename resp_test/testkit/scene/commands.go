package scene

import (
	"strconv"
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// GetEach returns a GET for each of count keys, for Pipeline.
func GetEach(prefix string, count int) []string {
	lines := make([]string, count)
	for i := range lines {
		lines[i] = "GET " + prefix + strconv.Itoa(i)
	}
	return lines
}

// ConnectionsAt returns how many connections Redis has accepted since it started.
func ConnectionsAt(t *testing.T, direct *testkit.Client) int {
	t.Helper()
	return testkit.ParseInfo(direct.Do("INFO", "stats").Text()).Int(t, "total_connections_received")
}

// CommandGrammar is the file from which random commands are made, as seen from a folder of tests.
const CommandGrammar = "../../testdata/commands.txt"

// NodeCosts returns a figure of what the proxy costs its first node.
func NodeCosts(t *testing.T, proxy *testkit.Proxy, name string) int {
	t.Helper()
	return proxy.Info().Sub("costs0").Int(t, name)
}

// BlockingMove returns a command that waits to move an element from one list to another.
func BlockingMove(t *testing.T, from, to string) []string {
	t.Helper()
	if testkit.Lacks(t, "LMOVE a b LEFT LEFT") {
		return []string{"BRPOPLPUSH", from, to, "0"}
	}
	return []string{"BLMOVE", from, to, "LEFT", "LEFT", "0"}
}
