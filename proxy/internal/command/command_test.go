package command

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

func split(line string) [][]byte { return bytes.Fields([]byte(line)) }

func keysOf(table *Table, line string) []string {
	var keys []string
	for _, key := range table.Lookup(split(line)).Keys(nil, split(line)) {
		keys = append(keys, string(key))
	}
	return keys
}

// asOfRedis6 cuts the key specifications and subcommands off a reply to COMMAND.
func asOfRedis6(reply []byte) []byte {
	var commands [][]byte
	for _, frame := range resp.Elements(reply) {
		commands = append(commands, resp.Array(resp.Elements(frame)[:fieldTips]...))
	}
	return resp.Array(commands...)
}

func TestKeysAreThoseThatRedisFinds(t *testing.T) {
	redis := testkit.StartRedis(t)
	reply := []byte(redis.Do("COMMAND"))
	table, old := NewTable(reply), NewTable(asOfRedis6(reply))
	for line, inRedis6 := range map[string]bool{
		"GET a": true, "MSET a 1 b 2": true, "del a b c": true, "BLPOP a b 0": true, "RENAME a b": true,
		"BITOP AND d a b": true, "COPY a b DB 1": true, "EVAL s 2 a b x": true, "ZUNIONSTORE d 2 a b WEIGHTS 1 2": true,
		"XREAD COUNT 1 STREAMS a b 0 0": true, "XREADGROUP GROUP streams c STREAMS a >": true,
		"SORT a LIMIT 0 1 BY store STORE d": true, "GEORADIUS a 0 0 1 m STOREDIST d": true,
		"MIGRATE h 1 a 0 1": true, "MIGRATE h 1 x 0 1 AUTH keys": true,
		"LMPOP 2 a b LEFT": false, "BZMPOP 0 1 a MIN": false, "FCALL f 1 a x": false, "XGROUP CREATE a g $": false,
	} {
		want := redis.Do(append([]string{"COMMAND", "GETKEYS"}, strings.Fields(line)...)...).Texts()
		assert.ElementsMatch(t, want, keysOf(table, line), line)
		if inRedis6 {
			assert.ElementsMatch(t, want, keysOf(old, line), line)
		}
	}
	assert.Equal(t, []string{"a", "b"}, keysOf(table, "MIGRATE h 1 x 0 1 COPY KEYS a b"))
	assert.Equal(t, []string{"a", "c", "d"}, keysOf(table, "GEORADIUS a 0 0 1 m STORE c STORE d"))
}

func TestNoArgumentsMakeTheSearchForKeysFail(t *testing.T) {
	table := NewTable([]byte(testkit.StartRedis(t).Do("COMMAND")))
	for name := range table.specs {
		for _, filler := range []string{"0", "-1", "3", "9223372036854775807", "streams", "store", "keys"} {
			for n := range 9 {
				assert.LessOrEqual(t, len(keysOf(table, name+strings.Repeat(" "+filler, n))), 2*n)
			}
		}
	}
}

func TestCommandsAreClassedByWhatTheyDo(t *testing.T) {
	reply := []byte(testkit.StartRedis(t).Do("COMMAND"))
	type kind struct {
		Class
		Effect
	}
	for _, table := range []*Table{NewTable(reply), NewTable(asOfRedis6(reply))} {
		for line, want := range map[string]kind{
			"gEt a": {Cacheable, NoEffect}, "EXISTS a": {Cacheable, NoEffect}, "EXISTS a b": {Cacheable, NoEffect},
			"GETEX a": {Cacheable, NoEffect}, "GETEX a EX 1": {Plain, NamedKeys}, "SRANDMEMBER a": {Plain, NoEffect}, "PFCOUNT a": {Plain, NamedKeys},
			"SET a 1": {Plain, NamedKeys}, "SORT a": {Plain, NamedKeys}, "EVAL s 0": {Plain, AnyKeys},
			"SWAPDB 0 1": {Plain, Everything}, "ACL SETUSER u": {Dedicated, Everything}, "FUNCTION LOAD x": {Plain, NoEffect},
			"BLPOP a 0": {Dedicated, NamedKeys}, "XREAD BLOCK 0 STREAMS a $": {Dedicated, NoEffect},
			"XREAD STREAMS a 0": {Plain, NoEffect}, "CLIENT ID": {Plain, NoEffect}, "CLIENT LIST": {Dedicated, NoEffect}, "READONLY": {Dedicated, NoEffect},
			"CLIENT SETNAME a": {Setting, NoEffect}, "SCRIPT KILL": {Urgent, NoEffect}, "NEVERHEARD a": {Dedicated, AnyKeys},
		} {
			spec := table.Lookup(split(line))
			assert.Equal(t, want, kind{spec.Class, spec.Effect}, line)
		}
	}
}

// Run with each server of the matrix, this holds the built-in table against each.
func TestTheBuiltinTableAgreesWithRedis(t *testing.T) {
	redis := testkit.StartRedis(t)
	described, ours, checked := NewTable([]byte(redis.Do("COMMAND"))), Builtin(), 0
	for _, name := range ours.Names() {
		theirs := described.specs[name]
		if theirs == nil || theirs.subs != nil || len(theirs.keys) == 0 {
			continue
		}
		for _, tail := range []string{" 2 2 b c d e f", " a 1 b c d", " GROUP g c BLOCK 0 STREAMS a b 0 0"} {
			want, got := described.Lookup(split(name+tail)), ours.Lookup(split(name+tail))
			assert.Equal(t, keysOf(described, name+tail), keysOf(ours, name+tail), name+tail)
			assert.Equal(t, want.Class, got.Class, name)
			assert.Equal(t, want.Effect, got.Effect, name)
			assert.True(t, got.arity == -1 || got.arity == want.arity, name)
		}
		checked++
	}
	assert.Greater(t, checked, 100)
	for _, name := range Telling {
		assert.Regexp(t, "unknown command|wrong number", redis.Do(name), "it must not run")
	}
}

func TestACommandThatWasTakenAwayDoesNotHideWhatRedisCanDo(t *testing.T) {
	table := Builtin("fcall", "hpttl")
	assert.True(t, table.Since70())
	assert.Equal(t, NamedFields, table.Lookup(split("HGET h f")).Fields)

	old := Builtin(Telling...)
	assert.False(t, old.Since70() || old.Since72())
	assert.Equal(t, NoFields, old.Lookup(split("HGET h f")).Fields)
}

func TestAMemoAnswersAsTheTableDoes(t *testing.T) {
	tables := []*Table{Builtin(), NewTable([]byte(testkit.StartRedis(t).Do("COMMAND")))}
	lines := []string{
		"GET a", "get a", "SET a 1", "nothing a", "CLIENT ID", "CLIENT KILL ID 1",
		"XREAD STREAMS s 0", "XREAD BLOCK 0 STREAMS s 0",
	}
	var memo Memo
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		table, line := tables[random.IntN(len(tables))], lines[random.IntN(len(lines))]
		args := split(line)
		require.Same(t, table.Lookup(args), memo.Lookup(table, args), line)
		copy(args[0], "SET") // as the next read from the client does
	}
}

// Run with each server of the matrix, this covers the commands that they add.
func TestNoWriteOfThisServerIsTakenForARead(t *testing.T) {
	redis := testkit.StartRedis(t)
	reply, direct := redis.Do("COMMAND"), redis.Dial()
	table, checked := NewTable([]byte(reply)), 0
	for commands := reply.Elements(); len(commands) > 0; commands = commands[1:] {
		fields := commands[0].Elements()
		if len(fields) > fieldSubcommands {
			commands = append(commands, fields[fieldSubcommands].Elements()...)
		}
		name := strings.ReplaceAll(fields[fieldName].Text(), "|", " ")
		if !strings.Contains(string(fields[fieldFlags]), "+write") || strings.HasPrefix(name, "function") {
			continue
		}
		for count := range 7 {
			line := name + " 2 1 b c d e"[:2*count]
			spec := table.Lookup(split(line))
			if line == "getex 2" { // without options it only reads
				continue
			}
			require.False(t, spec.Pure || spec.Class == Cacheable || spec.Effect == NoEffect, line)
			keys := direct.Do(append([]string{"COMMAND", "GETKEYS"}, strings.Fields(line)...)...)
			if !keys.IsError() && spec.Effect <= LikelyKeys {
				assert.Subset(t, keysOf(table, line), keys.Texts(), line)
				checked++
			}
		}
	}
	assert.Greater(t, checked, 100)
}
