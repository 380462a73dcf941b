package proxy

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// answer serves the commands that are the proxy's own.
func (s *session) answer(c *call) {
	if s.flush(); s.skipped {
		return
	}
	s.srv.counters.Take(s.number, &s.tally)
	switch c.spec.Verb {
	case command.Quit:
		s.end(replyOK)
	case command.HTTP:
		s.srv.log.Warn("closed a client that sent an HTTP request; a web page may be trying to reach Redis")
		s.out = s.out[:0]
		s.end(nil)
	case command.Info:
		s.reply(s.info(c))
	case command.Nearcache:
		s.reply(s.nearcache(c.args))
	case command.GetShard:
		s.reply(s.shardOf(c.args))
	default: // an alias with the wrong number of arguments
		s.reply(wrongArity(c.spec.Name))
	}
	s.readClock()
}

func wrongArity(name string) []byte {
	return resp.Error("ERR wrong number of arguments for '" + name + "' command")
}

// unalias turns DSET, DGET and DGETALL into the hash commands that they stand for.
func (s *session) unalias(c *call) {
	var name string
	switch verb, n := c.spec.Verb, len(c.args); {
	case verb == command.DSet && n >= 4 && n%2 == 0:
		name, c.rewrite = "HSET", okForCount
	case verb == command.DGet && n == 3:
		name = "HGET"
	case verb == command.DGetAll && n == 2:
		name = "HGETALL"
	default:
		return
	}
	c.args[0] = []byte(name)
	c.raw = resp.AppendCommand(nil, c.args...)
	c.args = s.parse(c.raw)
	c.spec = s.table.Lookup(c.args)
}

func okForCount(reply []byte) []byte {
	if reply[0] == ':' {
		return replyOK
	}
	return reply
}

func (s *session) shardOf(args [][]byte) []byte {
	if len(args) != 2 {
		return wrongArity("get_shard")
	}
	s.nodes = s.srv.topology.Current()
	node := s.ownerOf(args[1])
	if s.nodes.Kind == topology.Cluster && node.Up() {
		// A client that goes direct brings us no MOVED, so the owner is asked whether it still is.
		// The proxy's own user needs no right to keys, and Redis checks that first.
		reply, _ := node.Check(backend.Profile{Login: s.Login}, resp.Command("TYPE", string(args[1])))
		if to, ok := s.srv.topology.Follow(node, reply); ok && to.To != nil && !to.Asking {
			node = to.To
		}
	}
	addr := node.Addr
	if backend.IsSocket(addr) { // the way to it is through us
		if addr = s.srv.Addr().String(); s.client != nil && s.client.conn.LocalAddr().Network() == "tcp" {
			addr = s.client.conn.LocalAddr().String()
		}
	}
	return resp.AppendBulk(nil, addr)
}

// info lets Redis decide whether the client may ask, and give any other sections.
func (s *session) info(c *call) []byte {
	var reply []byte
	if s.nodes.Any().Up() {
		reply, _ = s.checkOnAnyNode(backend.Profile{Login: s.Login, RESP3: s.RESP3}, c.raw)
	}
	if resp.IsError(reply) && !backend.Transient(reply) {
		return reply
	}
	if resp.IsError(reply) {
		reply = nil
	} else if s.nodes.Kind == topology.Cluster {
		reply = standaloneInfo(reply)
	}
	return s.withOwnSection(resp.Text(reply))
}

func (s *session) withOwnSection(others []byte) []byte {
	text := bytes.NewBuffer(slices.Clone(others))
	if len(others) > 0 {
		text.WriteString("\r\n")
	}
	snap := s.srv.snapshot()
	fmt.Fprintf(text, "# Nearcache\r\nversion:%s\r\nconsistency:%s\r\ntopology:%s\r\nuptime_seconds:%d\r\n",
		snap.Version, snap.Consistency, snap.Topology, int64(snap.Uptime.Seconds()))
	fmt.Fprintf(text, "hits:%d\r\nmisses:%d\r\nforwarded:%d\r\n", snap.Hits, snap.Misses, snap.Forwarded)
	fmt.Fprintf(text, "entries:%d\r\nmax_entries:%d\r\nbytes:%d\r\nmax_bytes:%d\r\n",
		snap.Entries, snap.MaxEntries, snap.Bytes, snap.MaxBytes)
	fmt.Fprintf(text, "clients:%d\r\nmax_clients:%d\r\nrejected_clients:%d\r\ndropped_clients:%d\r\ngoroutines:%d\r\n",
		snap.Clients, snap.MaxClients, snap.RejectedClients, snap.DroppedClients, runtime.NumGoroutine())
	for _, removal := range snap.Removals {
		fmt.Fprintf(text, "removals_%s:%d\r\n", removal.Cause, removal.Keys)
	}
	for i, node := range snap.Nodes {
		up := 0
		if node.Up {
			up = 1
		}
		fmt.Fprintf(text, "node%d:addr=%s,up=%d,tracking=%s,lanes=%d,dedicated=%d,errors=%d\r\n",
			i, node.Addr, up, node.Tracking, node.Lanes, node.Dedicated, node.Errors)
	}
	return resp.AppendText(nil, text.Bytes(), s.RESP3)
}

var nearcacheHelp = []string{
	"NEARCACHE <subcommand> [<arg> ...]. Subcommands are:",
	"HOTKEYS [<count>]",
	"    Return the most read keys (10 by default), each with an estimate of its recent reads.",
	"    Needs the right to SCAN, and lists only keys that the user may read.",
	"FLUSH",
	"    Empty this proxy's cache. Redis's data is not touched. Needs the right to FLUSHALL.",
	"HELP",
	"    Print this help. INFO nearcache shows the proxy's counters.",
}

func (s *session) nearcache(args [][]byte) []byte {
	switch {
	case len(args) < 2:
		return wrongArity("nearcache")
	case resp.Is(args[1], "hotkeys") && len(args) <= 3:
		return s.hotKeys(args[2:])
	case resp.Is(args[1], "flush") && len(args) == 2:
		if refusal := s.mayRun("FLUSHALL", "nearcache-asks-only-whether-it-may"); refusal != nil {
			return refusal
		}
		s.srv.cache.Flush()
		s.srv.cache.Sweep()
		return replyOK
	case resp.Is(args[1], "help") && len(args) == 2:
		out := resp.AppendHeader(nil, '*', len(nearcacheHelp))
		for _, line := range nearcacheHelp {
			out = append(out, "+"+line+"\r\n"...)
		}
		return out
	}
	return resp.Error(fmt.Sprintf("ERR unknown subcommand or wrong number of arguments for '%.128s'. Try NEARCACHE HELP.", args[1]))
}

func (s *session) hotKeys(args [][]byte) []byte {
	count, ok := int64(10), true
	if len(args) > 0 {
		count, ok = resp.ParseInt(args[0])
	}
	if !ok || count < 1 {
		return resp.Error(fmt.Sprintf("ERR count must be a whole number above 0; at most %d keys are followed", stats.MaxHotKeys))
	}
	if refusal := s.mayRun("SCAN", "nearcache-asks-only-whether-it-may"); refusal != nil {
		return refusal
	}
	var frames [][]byte
	for _, hot := range s.srv.hotKeys.Top() {
		if int64(len(frames)/2) == count {
			break
		}
		// Reads of any type need the same right to the key, and few users lack both of these.
		refusal := s.mayRun("TYPE", hot.Key)
		if resp.HasCode(refusal, "NOPERM") {
			refusal = s.mayRun("GET", hot.Key)
		}
		switch {
		case refusal == nil:
			frames = append(frames, resp.AppendBulk(nil, hot.Key), resp.AppendHeader(nil, ':', int64(hot.Reads)))
		case !resp.HasCode(refusal, "NOPERM"):
			return refusal
		}
	}
	return resp.Array(frames...)
}

// mayRun returns nil if Redis lets the client's user run a command, and otherwise why not. Redis
// checks rights before it reads arguments, so one that makes no sense asks without doing anything.
func (s *session) mayRun(args ...string) (refusal []byte) {
	reply, err := s.checkOnAnyNode(backend.Profile{Login: s.Login}, resp.Command(args...))
	if err != nil {
		return backend.Reply(err)
	}
	if resp.HasCode(reply, "NOAUTH", "NOPERM", "ERR unknown command", "ERR nearcache") {
		return reply
	}
	return nil
}
