package command

import (
	"bytes"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// unordered has the reads whose elements Redis may give in another order though the key has not changed,
// and how many elements belong together.
var unordered = map[string]int{"smembers": 1, "sinter": 1, "sunion": 1, "sdiff": 1, "hkeys": 1, "hvals": 1, "hgetall": 2}

// clocked has the reads whose reply rests on a clock, and their unit.
var clocked = map[string]time.Duration{
	"ttl": time.Second, "pttl": time.Millisecond, "expiretime": time.Second, "pexpiretime": time.Millisecond,
}

// Each yields the commands of a well-formed run.
func Each(commands []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(commands) > 0 {
			_, _, _, rest, _ := redcon.ReadNextCommand(commands, nil)
			if !yield(commands[:len(commands)-len(rest)]) {
				return
			}
			commands = rest
		}
	}
}

// Agree reports whether two replies to a read show the same data. The read is one command, or a whole
// transaction, whose reply is that to EXEC. A time in them may differ by slack.
func (t *Table) Agree(read, a, b []byte, slack time.Duration) bool {
	if bytes.Equal(a, b) {
		return true
	}
	if commands := slices.Collect(Each(read)); len(commands) > 1 {
		queued, as, bs := commands[1:len(commands)-1], resp.Elements(a), resp.Elements(b)
		agree := len(as) == len(queued) && len(bs) == len(queued)
		for i := 0; agree && i < len(queued); i++ {
			agree = t.Agree(queued[i], as[i], bs[i], slack)
		}
		return agree
	}
	spec := t.Lookup(Parse(read, nil))
	if unit, ok := clocked[spec.Name]; ok {
		first, second := resp.Int(a), resp.Int(b)
		return a[0] == b[0] && min(first, second) >= 0 && max(first-second, second-first) <= int64(slack/unit)+1
	}
	group := unordered[spec.Name]
	if spec.Script || strings.Contains(spec.Name, ".") { // nothing says what order a script or a module keeps
		group = 1
	}
	return group > 0 && a[0] == b[0] && len(resp.Elements(a)) > 0 && slices.Equal(sortedGroups(a, group), sortedGroups(b, group))
}

func sortedGroups(reply []byte, size int) (groups []string) {
	for group := range slices.Chunk(resp.Elements(reply), size) {
		groups = append(groups, string(bytes.Join(group, nil)))
	}
	slices.Sort(groups)
	return groups
}
