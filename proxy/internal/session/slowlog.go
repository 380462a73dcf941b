package session

import (
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// stopwatch times what a client waits for: from the arrival of its commands until their replies are
// written. The commands of a pipeline wait together, so the likeliest cause stands for them all.
type stopwatch struct {
	began   clock.Time
	atRedis time.Duration
	longest time.Duration // of the waits for Redis
	suspect []byte        // a command of that wait
}

// waited records a wait for Redis.
func (w *stopwatch) waited(took time.Duration, suspect []byte) {
	w.atRedis += took
	if took > w.longest && suspect != nil {
		w.longest, w.suspect = took, suspect
	}
}

// timeBatch records the wait for a batch that was sent at the given time.
func (s *session) timeBatch(ops []batch.Op, sent clock.Time) {
	took, suspect := s.batch.Now()-sent, &ops[0]
	if took < stats.SlowTime/2 {
		ops = nil // not worth a search
	}
	for i := range ops {
		if o := &ops[i]; suspicion(o) > suspicion(suspect) {
			suspect = o
		}
	}
	if suspect.Hidden {
		s.stopwatch.waited(took, nil)
	} else {
		s.stopwatch.waited(took, suspect.Command())
	}
}

// suspicion ranks a command that is meant to run long first, and any other by the bytes that it moved.
func suspicion(o *batch.Op) int {
	const meantToRunLong = 1 << 30
	switch {
	case o.Hidden || o.Hit() || o.Command() == nil:
		return 0
	case o.Spec.Long:
		return meantToRunLong
	}
	return len(o.Command()) + o.ReplySize()
}

// stopTiming comes before replies are written.
func (s *session) stopTiming() {
	now := clock.Now()
	if now-s.stopwatch.began >= stats.SlowTime {
		s.logSlow(now - s.stopwatch.began)
	}
	s.stopwatch = stopwatch{began: now}
}

func (s *session) logSlow(took time.Duration) {
	args := s.args
	if s.stopwatch.suspect != nil {
		args = command.Parse(s.stopwatch.suspect, nil)
	}
	spec := s.batch.Table.Lookup(args)
	if spec.Blocks || s.tunnel != nil { // it was asked to wait
		return
	}
	entry := stats.SlowEntry{At: time.Now(), Took: took, AtRedis: min(took, s.stopwatch.atRedis), Addr: "http", Name: s.Settings.Name}
	if s.conn != nil {
		entry.Addr = shownAddr(s.conn.RemoteAddr(), s.conn.LocalAddr())
	}
	keys := spec.Keys(nil, args)
	if mayHoldPassword(spec, keys) {
		args, keys = redact(spec, args), nil
	}
	s.host.slowLog.Add(entry, args, keys)
}

// mayHoldPassword holds for all but the commands about data. A list of those that take a password would
// miss a module's, and a mistyped AUTH.
func mayHoldPassword(spec *command.Spec, keys [][]byte) bool {
	return !spec.Known || spec.Name == "migrate" || len(keys) == 0 && !spec.Script && (!spec.Pure || !spec.ReadsData())
}

// redact keeps only the words that are the name of a known command.
func redact(spec *command.Spec, args [][]byte) [][]byte {
	words := min(len(args), 1+strings.Count(spec.Name, "|"))
	if spec.Name == "" {
		words = 0
	}
	if words == len(args) {
		return args
	}
	return append(args[:words:words], []byte("(redacted)"))
}

// slowLog serves NEARCACHE SLOWLOG.
func (s *session) slowLog(args [][]byte) []byte {
	get := len(args) > 0 && len(args) <= 2 && resp.Is(args[0], "get")
	if !get && (len(args) != 1 || !resp.Is(args[0], "len") && !resp.Is(args[0], "reset")) {
		return resp.Error("ERR write NEARCACHE SLOWLOG GET [count], NEARCACHE SLOWLOG LEN or NEARCACHE SLOWLOG RESET")
	}
	count, ok := int64(10), true
	if len(args) == 2 {
		count, ok = resp.ParseInt(args[1])
	}
	if !ok || count < -1 {
		return resp.Error("ERR count should be greater than or equal to -1")
	}
	if refusal := s.mayRun("SLOWLOG", "GET", "0"); refusal != nil {
		return refusal
	}
	switch {
	case get:
		return s.slowEntries(count)
	case resp.Is(args[0], "len"):
		return resp.AppendHeader(nil, ':', len(s.host.slowLog.Entries()))
	}
	s.host.slowLog.Reset()
	return resp.OK
}

func (s *session) slowEntries(count int64) []byte {
	number := func(n int64) []byte { return resp.AppendHeader(nil, ':', n) }
	viewer := viewer{session: s}
	var frames [][]byte
	for _, e := range s.host.slowLog.Entries() {
		if int64(len(frames)) != count && viewer.sees(e.Keys...) {
			frames = append(frames, resp.Array(number(e.ID), number(e.At.Unix()), number(e.Took.Microseconds()), resp.Command(e.Args...),
				resp.AppendBulk(nil, e.Addr), resp.AppendBulk(nil, e.Name), number(e.AtRedis.Microseconds())))
		}
	}
	return viewer.reply(frames)
}
