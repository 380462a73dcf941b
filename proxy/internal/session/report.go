package session

import (
	"fmt"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// viewer asks Redis which key names a client may see.
type viewer struct {
	session *session
	visible map[string]bool
	failure []byte // why Redis could not say
}

func (v *viewer) sees(keys ...string) bool {
	for _, key := range keys {
		visible, known := v.visible[key]
		if !known && v.failure == nil {
			visible = v.ask(key)
		}
		if !visible {
			return false
		}
	}
	return true
}

func (v *viewer) ask(key string) bool {
	// Reads of any type need the same right to the key, and few users lack both of these.
	refusal := v.session.mayRun("TYPE", key)
	if resp.HasCode(refusal, "NOPERM") {
		refusal = v.session.mayRun("GET", key)
	}
	if !resp.HasCode(refusal, "NOPERM") {
		v.failure = refusal
	}
	if v.visible == nil {
		v.visible = map[string]bool{}
	}
	v.visible[key] = refusal == nil
	return refusal == nil
}

func (v *viewer) reply(frames [][]byte) []byte {
	if v.failure != nil {
		return v.failure
	}
	return resp.Array(frames...)
}

// mayList reads the count of HOTKEYS or REPORT, and checks that the client may list keys.
func (s *session) mayList(args [][]byte) (count int, refusal []byte) {
	n, ok := int64(10), true
	if len(args) > 0 {
		n, ok = resp.ParseInt(args[0])
	}
	if !ok || n < 1 {
		return 0, resp.Error(fmt.Sprintf("ERR count must be a whole number above 0; at most %d are listed", stats.MaxHotKeys))
	}
	return int(min(n, stats.MaxHotKeys)), s.mayRun("SCAN", "nearcache-asks-only-whether-it-may")
}

// hotKeys serves NEARCACHE HOTKEYS.
func (s *session) hotKeys(args [][]byte) []byte {
	count, refusal := s.mayList(args)
	if refusal != nil {
		return refusal
	}
	viewer := viewer{session: s}
	var frames [][]byte
	for _, hot := range s.host.Traffic.HotKeys() {
		if len(frames) < 2*count && viewer.sees(hot.Key) {
			frames = append(frames, resp.AppendBulk(nil, hot.Key), resp.AppendHeader(nil, ':', int64(hot.Uses)))
		}
	}
	return viewer.reply(frames)
}

// report serves NEARCACHE REPORT: one map for each pattern, and then one for each command.
func (s *session) report(args [][]byte) []byte {
	count, refusal := s.mayList(args)
	if refusal != nil {
		return refusal
	}
	patterns, commands := s.host.Traffic.Report()
	viewer := viewer{session: s}
	var frames [][]byte
	for _, row := range patterns[:min(len(patterns), stats.MaxHotKeys)] {
		if len(frames) < count && viewer.sees(row.Example) {
			frames = append(frames, s.reportRow("pattern", &row))
		}
	}
	for _, row := range commands[:min(len(commands), count)] {
		frames = append(frames, s.reportRow("command", &row))
	}
	return viewer.reply(frames)
}

func (s *session) reportRow(kind string, row *stats.Row) []byte {
	const fields = 7
	out := resp.AppendHeader(nil, '*', 2*fields)
	if s.Settings.RESP3 {
		out = resp.AppendHeader(nil, '%', fields)
	}
	text := func(name, value string) { out = resp.AppendBulk(resp.AppendBulk(out, name), value) }
	number := func(name string, value int64) { out = resp.AppendHeader(resp.AppendBulk(out, name), ':', value) }
	text(kind, row.Name)
	number("reads", row.Reads)
	number("hits", row.Hits)
	number("writes", row.Writes)
	number("bytes", row.Bytes)
	text("reason", row.Reason)
	text("advice", row.Advice)
	return out
}
