package backend

import (
	"slices"
	"strconv"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// The names by which an ACL rule can give or take a command that the proxy can do without.
var (
	rightToOptIn  = []string{"@all", "@slow", "@connection", "client", "client|caching"}
	rightToInfo   = []string{"@all", "@slow", "@dangerous", "info"}
	rightToConfig = []string{"@all", "@slow", "@admin", "@dangerous", "config", "config|get"}
	rightToTouch  = []string{"@all", "@fast", "@keyspace", "@read", "touch"}
)

func (l Login) askRights() []byte { return resp.Command("ACL", "GETUSER", l.UserName()) }

// mayTry reads a reply to ACL GETUSER. Trying a command that the user lacks would put a line in
// Redis's ACL LOG, so it is tried only if the rules allow it or cannot be had.
func mayTry(user []byte, right []string) bool {
	rules := resp.Field(user, "commands")
	if rules == nil {
		return true
	}
	allowed := false
	for rule := range strings.FieldsSeq(string(resp.Text(rules))) {
		if slices.Contains(right, rule[1:]) {
			allowed = rule[0] == '+'
		}
	}
	return allowed
}

// readsAllKeys reads a reply to ACL GETUSER.
func readsAllKeys(user []byte) bool {
	keys := resp.Field(user, "keys")
	patterns := strings.Fields(string(resp.Text(keys)))
	for _, pattern := range resp.Elements(keys) { // Redis 6 gives a list
		patterns = append(patterns, "~"+string(resp.Text(pattern)))
	}
	return slices.Contains(patterns, "~*") || slices.Contains(patterns, "%R~*")
}

// Newer servers leave out of a broadcast, without a word, the keys that the user may not read. Only a write
// could show whether one does, so this is the one thing for which its version counts. The server is asked
// for commands that its version would not have, since some claim to be an older Redis than they are.

// series is a line of releases that is known to broadcast every key to any user.
type series struct {
	lastPatch int
	lacks     []string // commands that came later, or that only Valkey has
}

var unfilteredSeries = map[string]series{
	"redis 6.0": {20, []string{"getex"}}, "redis 6.2": {20, []string{"lmpop"}}, "redis 7.0": {15, []string{"waitaof"}},
	"redis 7.2": {11, []string{"hpttl", "client|capa"}}, "redis 7.4": {7, []string{"hgetex", "client|capa"}},
	"redis 8.0": {4, []string{"xdelex", "client|capa"}}, "redis 8.2": {2, []string{"delex", "client|capa"}},
	"redis 8.8":  {0, []string{"client|capa"}},
	"valkey 7.2": {11, []string{"client|capa"}}, "valkey 8.0": {6, []string{"commandlog"}}, "valkey 8.1": {4, []string{"hpttl"}},
	"valkey 9.1": {0, nil},
}

// broadcastsToAnyone reads a reply to HELLO, and checks it with ask.
func broadcastsToAnyone(hello []byte, ask func(command []byte) []byte) bool {
	version := string(resp.Text(resp.Field(hello, "version")))
	dot := max(0, strings.LastIndexByte(version, '.'))
	patch, err := strconv.Atoi(strings.TrimPrefix(version[dot:], "."))
	claimed, known := unfilteredSeries[string(resp.Text(resp.Field(hello, "server")))+" "+version[:dot]]
	if err != nil || !known || patch > claimed.lastPatch {
		return false
	}
	return !slices.ContainsFunc(claimed.lacks, func(name string) bool {
		infos := resp.Elements(ask(resp.Command("COMMAND", "INFO", name)))
		return len(infos) != 1 || !resp.IsNull(infos[0])
	})
}
