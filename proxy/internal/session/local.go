package session

import (
	"fmt"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// answer serves the commands that are the proxy's own.
func (s *session) answer(c *command.Call) {
	s.flush()
	if s.cut {
		return
	}
	s.host.Traffic.Counters.Take(s.Number, &s.Tally)
	switch c.Spec.Verb {
	case command.HTTP:
		s.host.Logger.Warn("closed a client that sent an HTTP request; a web page may be trying to reach Redis")
		s.out = s.out[:0]
		s.end(nil)
	case command.Info:
		s.reply(s.info(c))
	case command.Nearcache:
		s.reply(s.nearcache(c.Args))
	case command.GetShard:
		s.reply(s.shardOf(c.Args))
	default: // an alias with the wrong number of arguments
		s.reply(wrongArity(c.Spec.Name))
	}
	s.batch.ReadClock()
}

func wrongArity(name string) []byte {
	return resp.Error("ERR wrong number of arguments for '" + name + "' command")
}

// unalias turns DSET, DGET and DGETALL into the hash commands that they stand for.
func (s *session) unalias(c *command.Call) {
	var name string
	switch verb, n := c.Spec.Verb, len(c.Args); {
	case verb == command.DSet && n >= 4 && n%2 == 0:
		name, c.Rewrite = "HSET", okForCount
	case verb == command.DGet && n == 3:
		name = "HGET"
	case verb == command.DGetAll && n == 2:
		name = "HGETALL"
	default:
		return
	}
	c.Args[0] = []byte(name)
	c.Replace(c.Args...)
	c.Spec = s.batch.Table.Lookup(c.Args)
}

func okForCount(reply []byte) []byte {
	if reply[0] == ':' {
		return resp.OK
	}
	return reply
}

func (s *session) shardOf(args [][]byte) []byte {
	if len(args) != 2 {
		return wrongArity("get_shard")
	}
	s.batch.Nodes = s.host.Topology.Current()
	node := s.batch.Nodes.Owner(args[1])
	if s.batch.Nodes.Kind == topology.Cluster && node.Up() {
		// A client that goes direct brings us no MOVED, so the owner is asked whether it still is.
		// The proxy's own user needs no right to keys, and Redis checks that first.
		reply, _ := node.Check(backend.Profile{Login: s.Settings.Login}, resp.Command("TYPE", string(args[1])))
		if to, ok := s.host.Topology.Follow(node, reply); ok && to.To != nil && !to.Asking {
			node = to.To
		}
	}
	addr := node.Addr
	if backend.IsSocket(addr) { // the way to it is through us
		addr = s.host.Addr.String()
		if s.conn != nil && s.conn.LocalAddr().Network() == "tcp" {
			addr = s.conn.LocalAddr().String()
		}
	}
	return resp.AppendBulk(nil, addr)
}

var nearcacheHelp = []string{
	"NEARCACHE <subcommand> [<arg> ...]. Subcommands are:",
	"HOTKEYS [<count>]",
	"    Return the most used keys (10 by default), each with an estimate of its recent reads and writes.",
	"    Needs the right to SCAN, and lists only keys that the user may read.",
	"REPORT [<count>]",
	"    Return the busiest key patterns and commands (10 of each by default), with the main reason",
	"    for their misses and what would help. Needs the same rights as HOTKEYS.",
	"SLOWLOG GET [<count>] | LEN | RESET",
	"    As Redis's SLOWLOG, for commands whose client waited 10 ms or more. An entry's last field",
	"    is the microseconds spent waiting for Redis. Needs the right to SLOWLOG GET.",
	"CONFIG GET <pattern> [<pattern> ...]",
	"    Return the settings whose names match, which are those of the flags. Needs the right to CONFIG GET.",
	"CONFIG SET <name> <value> [<name> <value> ...]",
	"    Change all of these settings or none. Needs the right to CONFIG SET.",
	"FLUSH [<pattern>]",
	"    Drop all keys, or those that match, from this proxy's cache. Redis's data is not touched. Needs the right to FLUSHALL.",
	"HELP",
	"    Print this help. INFO nearcache shows the proxy's counters.",
}

func (s *session) nearcache(args [][]byte) []byte {
	switch {
	case len(args) < 2:
		return wrongArity("nearcache")
	case resp.Is(args[1], "hotkeys") && len(args) <= 3:
		return s.hotKeys(args[2:])
	case resp.Is(args[1], "report") && len(args) <= 3:
		return s.report(args[2:])
	case resp.Is(args[1], "slowlog"):
		return s.slowLog(args[2:])
	case resp.Is(args[1], "config"):
		return s.config(args[2:])
	case resp.Is(args[1], "flush") && len(args) <= 3:
		if refusal := s.mayRun("FLUSHALL", "nearcache-asks-only-whether-it-may"); refusal != nil {
			return refusal
		}
		// Who types these words means everything. Taken for a pattern, they would drop nothing and still get OK.
		if len(args) == 3 && !resp.Is(args[2], "async") && !resp.Is(args[2], "sync") && !resp.Is(args[2], "all") {
			s.host.Cache.FlushMatching(string(args[2]))
			return resp.OK
		}
		s.host.Cache.Flush()
		s.host.Cache.Sweep()
		return resp.OK
	case resp.Is(args[1], "help") && len(args) == 2:
		out := resp.AppendHeader(nil, '*', len(nearcacheHelp))
		for _, line := range nearcacheHelp {
			out = append(out, "+"+line+"\r\n"...)
		}
		return out
	}
	return resp.Error(fmt.Sprintf("ERR unknown subcommand or wrong number of arguments for '%.128s'. Try NEARCACHE HELP.", args[1]))
}

// mayRun returns nil if Redis lets the client's user run a command, and otherwise why not. Redis
// checks rights before it reads arguments, so one that makes no sense asks without doing anything.
func (s *session) mayRun(args ...string) (refusal []byte) {
	reply, err := s.ask(s.batch.Nodes.Any(), resp.Command(args...))
	if err != nil {
		return backend.Reply(err)
	}
	if resp.HasCode(reply, "NOAUTH", "NOPERM", "ERR unknown command", "ERR nearcache") {
		return reply
	}
	return nil
}
