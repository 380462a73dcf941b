package session

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Redis sees neither hits nor who is behind a lane. So the lines for this proxy's clients are made here, and
// Redis's own lines are passed on only for its other clients and for what scripts call.

// startMonitoring follows a MONITOR that a node has accepted.
func (s *session) startMonitoring(node *backend.Node) {
	if s.monitoring != nil || s.conn == nil {
		return
	}
	s.monitoring, s.hidesLine = node, s.ownLines(node)
	s.host.oversight.addMonitor(s)
}

// ownLines returns the test for a line that a connection of the proxy has caused. If the node knows them by
// other addresses than their own, all from that host count as ours.
func (s *session) ownLines(node *backend.Node) func(line []byte) bool {
	host, id := "", s.Dedicated.RedisIDs()[node]
	if backend.IsSocket(node.Addr) {
		host = "unix:"
	} else if listed, ok := s.redisClients(node); ok {
		at := slices.IndexFunc(listed, func(c clientFields) bool { return c["id"] == id })
		if at >= 0 && !node.DialledFrom(listed[at]["addr"]) {
			addr := listed[at]["addr"]
			host = addr[:strings.LastIndexByte(addr, ':')+1]
		}
	}
	return func(line []byte) bool {
		head, _, _ := bytes.Cut(line, []byte(`] "`))
		addr := string(head[bytes.LastIndexByte(head, ' ')+1:])
		return node.DialledFrom(addr) || host != "" && strings.HasPrefix(addr, host)
	}
}

// serveMonitored serves a command and shows it to the monitors, as near as can be to the moment at which Redis would.
func (s *session) serveMonitored(c *command.Call) {
	spec, verb := c.Spec, c.Spec.Verb
	switch {
	case spec.Unlisted(): // it may be a mistyped secret
		args := command.Parse(bytes.Clone(c.Raw), nil)
		s.servePausable(c)
		s.flush()
		if c.Spec.Known && !c.Spec.Unmonitored {
			s.showMonitors(quoteCommand(c.Spec, args))
		}
	case !spec.Known || spec.Unmonitored || !spec.Fits(len(c.Args)):
		s.servePausable(c)
	case s.tx != nil && !slices.Contains(actAtOnce, verb),
		(spec.Class == command.Plain || spec.Class == command.Cacheable) && !spec.Script && verb != command.Info:
		s.showWithReply(c)
	case verb == command.Exec, spec.Class == command.Setting: // after what it runs, and in the database that it chooses
		quoted := quoteCommand(spec, c.Args)
		s.servePausable(c)
		s.flush()
		s.showMonitors(quoted)
	default: // before it blocks, or calls other commands
		s.flush()
		s.showMonitors(quoteCommand(spec, c.Args))
		s.servePausable(c)
	}
}

// actAtOnce are the commands that a transaction does not queue.
var actAtOnce = []command.Verb{command.Exec, command.Discard, command.Multi, command.Watch, command.Reset, command.Quit}

// showWithReply shows a command unless Redis refuses it. In a transaction, that is at EXEC.
func (s *session) showWithReply(c *command.Call) {
	spec, quoted, answered := c.Spec, quoteCommand(c.Spec, c.Args), false
	onReply(c, func(reply []byte) []byte {
		answered = true
		if !spec.Refused(reply) {
			s.showMonitors(quoted)
		}
		return reply
	})
	s.servePausable(c)
	if spec.Class == command.Cacheable && s.tx == nil && !answered && s.batch.Empty() { // a hit
		s.showMonitors(quoted)
	}
}

func (s *session) showMonitors(quoted []byte) {
	from := "http"
	if s.conn != nil {
		from = s.conn.RemoteAddr().String()
		if local := s.conn.LocalAddr(); local.Network() == "unix" {
			from = "unix:" + local.String()
		}
	}
	now := time.Now()
	line := fmt.Appendf(nil, "+%d.%06d [%d %s]%s\r\n", now.Unix(), now.Nanosecond()/1000, s.Settings.DB, from, quoted)
	for _, monitor := range s.host.oversight.currentMonitors() {
		monitor.Dedicated.Show(line)
	}
}

// quoteCommand writes a command as Redis does, without its passwords.
func quoteCommand(spec *command.Spec, args [][]byte) (out []byte) {
	secrets := 0 // among the arguments that come next
	for i, arg := range args {
		if secrets > 0 {
			out = append(out, ` "(redacted)"`...)
			secrets--
			continue
		}
		out = appendQuoted(append(out, ' '), arg)
		switch {
		case spec.Name == "auth":
			secrets = len(args)
		case spec.Name == "hello" && resp.Is(arg, "auth"), spec.Name == "migrate" && i > 5 && resp.Is(arg, "auth2"):
			secrets = 2
		case spec.Name == "migrate" && i > 5 && resp.Is(arg, "auth"):
			secrets = 1
		}
	}
	return out
}

func appendQuoted(out, arg []byte) []byte {
	out = append(out, '"')
	for _, c := range arg {
		switch at := strings.IndexByte("\\\"\n\r\t\a\b", c); {
		case at >= 0:
			out = append(out, '\\', `\"nrtab`[at])
		case c < ' ' || c > '~':
			out = fmt.Appendf(out, `\x%02x`, c)
		default:
			out = append(out, c)
		}
	}
	return append(out, '"')
}
