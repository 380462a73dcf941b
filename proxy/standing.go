package proxy

import (
	"bytes"
	"math"
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// standing is what Redis has granted a client. The proxy decides none of it: it only records the
// commands that Redis accepted.
type standing struct {
	backend.Profile
	admitted bool       // it has logged in, or Redis needs no login
	arrived  clock.Time // when it connected, or last sent RESET
}

// apply records a Setting that Redis accepted.
func (st *standing) apply(verb command.Verb, args [][]byte) {
	switch verb {
	case command.Reset:
		*st = standing{arrived: clock.Now()}
		return
	case command.Auth:
		st.Login = loginOf(args[1:])
	case command.Hello:
		if len(args) > 1 {
			st.RESP3 = string(args[1]) == "3"
		}
		st.applyOptions(args[min(2, len(args)):], true)
	case command.Select:
		db, _ := resp.ParseInt(args[1])
		st.DB = int(db)
	case command.SetName:
		st.Name = string(args[2])
	case command.SetInfo:
		attribute := resp.AppendCommand(nil, []byte("CLIENT"), []byte("SETINFO"), bytes.ToUpper(args[2]), nil)
		attribute = bytes.TrimSuffix(attribute, resp.AppendBulk(nil, ""))
		st.Extras = slices.DeleteFunc(slices.Clone(st.Extras), func(e []byte) bool { return bytes.HasPrefix(e, attribute) })
		st.Extras = append(st.Extras, resp.AppendBulk(attribute, args[3]))
	default:
		return
	}
	st.admitted = true
}

// applyFailed records what a refused command has changed all the same. Before 7.2, Redis carries out
// the options of HELLO one by one, up to the one that fails.
func (st *standing) applyFailed(table *command.Table, c *call, reply []byte) {
	if c.spec.Verb == command.Hello && len(c.args) > 2 && !table.Since72() &&
		resp.HasCode(reply, "WRONGPASS", "NOAUTH", "ERR Syntax error", "ERR Client names") {
		st.applyOptions(c.args[2:], !resp.HasCode(reply, "WRONGPASS"))
	}
}

func (st *standing) applyOptions(options [][]byte, loginWorks bool) {
	badInName := func(c rune) bool { return c < '!' || c > '~' }
	for {
		switch {
		case len(options) > 2 && resp.Is(options[0], "auth") && loginWorks:
			st.Login, st.admitted, options = loginOf(options[1:3]), true, options[3:]
		case len(options) > 1 && resp.Is(options[0], "setname") && !bytes.ContainsFunc(options[1], badInName):
			st.Name, options = string(options[1]), options[2:]
		default:
			return
		}
	}
}

func helloLogsIn(args [][]byte) bool {
	i := 2
	for i < len(args) && resp.Is(args[i], "setname") {
		i += 2
	}
	return i < len(args) && resp.Is(args[i], "auth")
}

func loginOf(args [][]byte) backend.Login {
	login := backend.Login{Password: string(args[len(args)-1]), Given: true}
	if len(args) > 1 {
		login.User = string(args[0])
	}
	return login
}

// check has Redis run a Setting or an Urgent command on a pooled connection that stands in for the
// client's. That is how a thousand logins need no thousand connections.
func (s *session) check(c *call) {
	if s.flush(); s.skipped {
		return
	}
	defer s.readClock()
	p := backend.Profile{Login: s.Login, RESP3: s.RESP3}
	switch verb := c.spec.Verb; {
	case verb == command.GetName:
		p.Name = s.Name
	case verb == command.Get: // of an in-process client that may use no lane
		p.DB = s.DB
	case verb == command.Auth, verb == command.Reset, verb == command.Hello && helloLogsIn(c.args):
		p = backend.Profile{} // its password may have been replaced by the one that comes now
	}
	reply, err := s.checkOnAnyNode(p, c.raw)
	s.tally.Forwarded++
	if err == nil && s.admitted && c.spec.Verb != command.Hello && resp.HasCode(reply, "NOAUTH") {
		err = backend.RefusalError(s.nodes.Any().Addr, reply) // a password has been set since it came
	}
	if err != nil {
		s.refuse(c, err)
		return
	}
	next := s.standing
	if resp.IsError(reply) {
		next.applyFailed(s.table, c, reply)
	} else {
		next.apply(c.spec.Verb, c.args)
		s.srv.notePause(c.spec.Verb, c.args)
	}
	s.adopt(next)
	if c.spec.Verb == command.Hello && s.nodes.Kind == topology.Cluster {
		reply = standaloneHello(reply)
	}
	s.reply(reply)
}

func (s *session) checkOnAnyNode(p backend.Profile, raw []byte) (reply []byte, err error) {
	if s.nodes, err = s.srv.topology.Discover(); err != nil {
		return nil, err
	}
	return s.nodes.Any().Check(p, raw)
}

// refuse answers a command that could not be sent. If the commands behind it count on its effect,
// they must not run without, so the client is closed, as if it had lost Redis itself.
func (s *session) refuse(c *call, err error) {
	switch c.spec.Verb {
	case command.Select, command.Reset, command.Multi, command.Watch, command.Reply, command.Tracking:
		s.end(backend.Reply(err))
	default:
		if backend.FailureOf(err) == backend.Refused {
			s.end(backend.Reply(err))
		} else {
			s.reply(backend.Reply(err))
		}
	}
}

// adopt takes on a new standing. If it differs, the batch is empty.
func (s *session) adopt(next standing) {
	if next.arrived <= s.arrived && s.admitted {
		next.admitted = true // we have asked since the relay began, and there was no RESET
	}
	if next.Identity() != s.Identity() || !next.admitted {
		s.forgetIdentity()
		if s.shards != nil && s.shards.tracking != nil && len(s.shards.lanes) > 0 {
			s.end(nil) // what its lanes track would be forgotten
		}
		s.shards.closeLanes()
	}
	next.arrived = max(next.arrived, s.arrived)
	s.standing = next
}

func (s *session) forgetIdentity() {
	if s.identity != nil {
		s.srv.closeLanes(s.srv.identities.release(s.identity))
		s.identity = nil
	}
}

// notePause follows a CLIENT PAUSE or UNPAUSE that Redis accepted.
func (s *Server) notePause(verb command.Verb, args [][]byte) {
	switch verb {
	case command.Pause:
		ms, _ := resp.ParseInt(args[2])
		until := clock.Now() + time.Duration(min(ms, math.MaxInt32))*time.Millisecond
		s.pausedUntil.Store(max(s.pausedUntil.Load(), int64(until)))
	case command.Unpause:
		s.pausedUntil.Store(0)
	default:
	}
}
