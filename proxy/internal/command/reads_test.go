package command

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// uncached has the reason for each command that a server flags readonly, and that is not cached.
var uncached = map[string]string{
	"it answers at random":                    "hrandfield srandmember zrandmember vrandmember randomkey",
	"it is about all keys, or none":           "dbsize keys scan clusterscan lolwut",
	"its cursor follows Redis's rehashing":    "hscan sscan zscan",
	"it shows how Redis holds the key":        "dump arinfo memory memory|usage object object|encoding object|freq object|idletime object|refcount",
	"it is sent for its effect on the key":    "touch",
	"it stores its result in the key":         "pfcount",
	"Redis reports a field's expiry late":     "httl hpttl hexpiretime hpexpiretime",
	"Redis does not report changes to groups": "xinfo xinfo|consumers xinfo|groups xinfo|stream xpending",
	"it may block, and is used to await news": "xread",
	"its patterns name keys by their content": "sort_ro",
	"only its author knows what it reads":     "eval_ro evalsha_ro fcall_ro",
	"it takes its strings or keys by keyword": "stralgo",
	"it is no read of data":                   "post host: psync sync lastsave time echo role",
}

// Run with each server of the matrix, this covers the commands that they add.
func TestEveryReadOnlyCommandIsCachedOrHasAReason(t *testing.T) {
	reasons := map[string]string{}
	for reason, names := range uncached {
		for name := range strings.FieldsSeq(names) {
			reasons[name] = reason
		}
	}
	reply := testkit.StartRedis(t).Do("COMMAND")
	table, cached := NewTable([]byte(reply)), 0
	for commands := reply.Elements(); len(commands) > 0; commands = commands[1:] {
		fields := commands[0].Elements()
		if len(fields) > fieldSubcommands {
			commands = append(commands, fields[fieldSubcommands].Elements()...)
		}
		if !strings.Contains(string(fields[fieldFlags]), "+readonly") {
			continue
		}
		name := strings.ToLower(fields[fieldName].Text())
		if table.Lookup(split(strings.ReplaceAll(name, "|", " ")+" 1 k")).Class == Cacheable {
			assert.Empty(t, reasons[name], "%s is cached", name)
			cached++
		} else {
			assert.NotEmpty(t, reasons[name], "%s is not cached: add it to reads.go, or give the reason here", name)
		}
	}
	assert.Greater(t, cached, 45)
}

func TestNoTwoReadsShareEntriesByAccident(t *testing.T) {
	require.Less(t, GetID+len(refilledReads), firstUnrefilled)
	require.Less(t, firstUnrefilled+len(unrefilledReads), JointID)
	table := NewTable([]byte(testkit.StartRedis(t).Do("COMMAND")))
	for _, name := range refilledReads {
		require.Equal(t, Cacheable, table.specs[name].Class, name)
		require.Equal(t, []string{"k"}, keysOf(table, name+" k"), name)
		require.Same(t, table.specs[name], table.Cached(table.specs[name].CacheID))
	}
	require.Equal(t, uint8(GetID), table.specs["get"].CacheID)
	require.Nil(t, table.Cached(table.specs["ttl"].CacheID))
}

// moduleTable has commands as modules describe them, each given as its name and flags. Their first argument is a key.
func moduleTable(commands ...string) *Table {
	var frames [][]byte
	for _, described := range commands {
		name, flags, _ := strings.Cut(described, " ")
		one := []byte(":1\r\n")
		frames = append(frames, resp.Array(resp.AppendBulk(nil, name), []byte(":-2\r\n"), resp.Command(strings.Fields(flags+" module")...), one, one, one))
	}
	return NewTable(resp.Array(frames...))
}

func TestModuleCommandsShareALaneUnlessTheyMayWait(t *testing.T) {
	type kind struct {
		Class
		Effect
		Long bool
	}
	for described, want := range map[string]kind{
		"JSON.GET readonly": {Cacheable, NoEffect, false}, "JSON.SET write": {Plain, NamedKeys, false},
		"JSON.DEBUG readonly": {Plain, NoEffect, false}, "TDIGEST.INFO readonly": {Plain, NoEffect, false},
		"CF.COMPACT readonly": {Plain, NamedKeys, false}, "TOPK.COUNT write": {Plain, NamedKeys, false},
		"TS.ADD write": {Plain, LikelyKeys, true}, "FT.SEARCH readonly": {Plain, NoEffect, true},
		"NEW.GET readonly": {Plain, NoEffect, true}, "NEW.SET write fast": {Plain, LikelyKeys, true},
		"NEW.POP write": {Dedicated, LikelyKeys, true}, "NEW.AWAIT readonly blocking": {Dedicated, NoEffect, true},
		"NEW.LOGIN fast": {Dedicated, LikelyKeys, true},
	} {
		spec := moduleTable(described).Lookup(split(described))
		assert.Equal(t, want, kind{spec.Class, spec.Effect, spec.Long}, described)
	}
	assert.Equal(t, []string{"a", "b"}, keysOf(moduleTable("JSON.MGET readonly"), "JSON.MGET a b $"))
	assert.True(t, moduleTable("FT.SEARCH readonly").Lookup(split("FT.SEARCH index *")).ReadsData(), "so the report counts it")
	assert.False(t, moduleTable("VSIM readonly").Lookup(split("VSIM k ELE a")).Replicable)
	assert.True(t, moduleTable("CMS.QUERY readonly").Lookup(split("CMS.QUERY k a")).Unreported)
}
