package command

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

func TestRepliesAgreeIfOnlyTheirOrderOrTheClockDiffers(t *testing.T) {
	table := &Table{specs: map[string]*Spec{}}
	for name := range strings.FieldsSeq("get smembers hgetall lrange ttl pttl json.objkeys") {
		table.specs[name] = &Spec{Name: name}
	}
	for _, c := range []struct {
		read, a, b string
		agree      bool
	}{
		{"GET k", "+a", "+a", true},
		{"GET k", "+a", "+b", false},
		{"SMEMBERS k", "*2 +a +b", "*2 +b +a", true},
		{"SMEMBERS k", "~2 +a +b", "~2 +a +c", false},
		{"SMEMBERS k", "*1 +a", "*0", false},
		{"HGETALL k", "%2 +f +1 +g +2", "%2 +g +2 +f +1", true},
		{"HGETALL k", "*4 +f +1 +g +2", "*4 +f +2 +g +1", false},
		{"LRANGE k 0 -1", "*2 +a +b", "*2 +b +a", false},
		{"JSON.OBJKEYS k", "*2 +a +b", "*2 +b +a", true},
		{"JSON.OBJKEYS k", "+a", "+b", false},
		{"TTL k", ":10", ":9", true},
		{"TTL k", ":10", ":7", false},
		{"TTL k", ":0", ":-1", false},
		{"PTTL k", ":1000", ":960", true},
		{"PTTL k", ":1000", ":900", false},
		{"MULTI,GET k,SMEMBERS s,EXEC", "*2 +v *2 +a +b", "*2 +v *2 +b +a", true},
		{"MULTI,GET k,GET l,EXEC", "*2 +a +b", "*2 +b +a", false},
		{"MULTI,GET k,EXEC", "*1 +a", "*-1", false},
	} {
		var read []byte
		for line := range strings.SplitSeq(c.read, ",") {
			read = resp.AppendCommand(read, strings.Fields(line)...)
		}
		frame := func(words string) []byte { return []byte(strings.ReplaceAll(words+" ", " ", "\r\n")) }
		assert.Equal(t, c.agree, table.Agree(read, frame(c.a), frame(c.b), 50*time.Millisecond), "%+v", c)
	}
}
