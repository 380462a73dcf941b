package session

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// This file makes CLIENT ID, INFO, LIST, KILL and UNBLOCK show and act on the proxy's own clients.
// Each command still goes to Redis, which checks its arguments and the user's rights, and answers for its
// other clients. The proxy's share is added to that reply.

// addOwnClients has the reply to c rewritten if it is about clients.
func (s *session) addOwnClients(c *command.Call) {
	var rewrite func(reply []byte) []byte
	switch c.Spec.Verb {
	case command.Hello:
		rewrite = func(reply []byte) []byte { return replaceID(reply, resp.Int(resp.Field(reply, "id")), s.id()) }
	case command.ClientID:
		rewrite = func([]byte) []byte { return resp.AppendHeader(nil, ':', s.id()) }
	case command.TrackingInfo:
		rewrite = func(reply []byte) []byte { return replaceID(reply, s.redirect.real, s.redirect.shown) }
	case command.ClientInfo:
		rewrite = func(reply []byte) []byte {
			return resp.AppendText(nil, appendClientLine(nil, string(resp.Text(reply)), s.describe()), reply[0] == '=')
		}
	case command.ClientList:
		filter := parseClientFilter(c.Args[2:], false)
		rewrite = func(reply []byte) []byte { return s.listClients(reply, filter) }
	case command.ClientKill:
		onReply(c, s.killClients(c.Args[2:]))
		return
	default:
		return
	}
	onReply(c, func(reply []byte) []byte {
		if resp.IsError(reply) || s.conn == nil {
			return reply
		}
		return rewrite(reply)
	})
}

// replaceID changes the number that a reply gives as an id: the reply itself, or its field id or redirect.
func replaceID(reply []byte, from, to int64) []byte {
	for _, before := range []string{"$2\r\nid\r\n", "$8\r\nredirect\r\n"} {
		reply = bytes.Replace(reply, resp.AppendHeader([]byte(before), ':', from), resp.AppendHeader([]byte(before), ':', to), 1)
	}
	if reply[0] == ':' && resp.Int(reply) == from {
		return resp.AppendHeader(nil, ':', to)
	}
	return reply
}

// appendClientLine writes a client in the format of one of Redis's own lines, which differs by version.
func appendClientLine(out []byte, model string, fields map[string]string) []byte {
	for pair := range strings.FieldsSeq(model) {
		name, modelValue, _ := strings.Cut(pair, "=")
		value, known := fields[name]
		if _, isNumber := resp.ParseInt([]byte(modelValue)); !known && isNumber {
			value = "0"
		}
		out = append(out, name+"="+value+" "...)
	}
	return append(bytes.TrimSuffix(out, []byte(" ")), '\n')
}

// listClients puts the proxy's clients in the place of their dedicated connections.
func (s *session) listClients(reply []byte, filter clientFilter) []byte {
	node := s.batch.Nodes.Any()
	hidden := node.DedicatedIDs()
	var out []byte
	var model string
	for line := range strings.Lines(string(resp.Text(reply))) {
		model = line
		id, _, _ := strings.Cut(strings.TrimPrefix(line, "id="), " ")
		if !hidden[id] {
			out = append(out, line...)
		}
	}
	matches := s.matchClients(filter)
	if model == "" && len(matches) > 0 {
		normal, err := node.Check(backend.Profile{Login: s.Settings.Login}, resp.Command("CLIENT", "LIST", "TYPE", "normal"))
		if err != nil {
			return backend.Reply(err)
		}
		model, _, _ = strings.Cut(string(resp.Text(normal)), "\n")
	}
	for _, other := range matches {
		out = appendClientLine(out, model, other.describe())
	}
	return resp.AppendText(nil, out, reply[0] == '=')
}

func (s *session) matchClients(filter clientFilter) []*session {
	return slices.DeleteFunc(s.host.clients.all(), func(other *session) bool {
		return other.clientInfo.killed.Load() || other == s && filter.skipMe || !filter.matches(other.describe())
	})
}

// killClients returns the rewrite that closes the clients that match, once Redis has accepted the command.
func (s *session) killClients(args [][]byte) func(reply []byte) []byte {
	filter, oldForm := parseClientFilter(args, true), len(args) == 1
	if oldForm {
		filter = parseClientFilter([][]byte{[]byte("addr"), args[0]}, false)
	}
	victims, uncounted := s.matchClients(filter), int64(0)
	for _, other := range victims {
		// Redis itself closes, and counts, a dedicated connection of the right user or type.
		if filter.byAddress || other.Dedicated.RedisIDs()[s.batch.Nodes.Any()] == "" {
			uncounted++
		}
	}
	return func(reply []byte) []byte {
		if len(victims) == 0 || resp.IsError(reply) && !resp.HasCode(reply, "ERR No such client") {
			return reply
		}
		for _, other := range victims {
			other.clientInfo.killed.Store(true)
			if other == s {
				s.end(nil)
			} else {
				other.conn.Cut()
			}
		}
		if oldForm {
			return resp.OK
		}
		return resp.AppendHeader(nil, ':', resp.Int(reply)+uncounted)
	}
}

// unblock sends CLIENT UNBLOCK to each dedicated connection of the client that it names.
func (s *session) unblock(c *command.Call) {
	var ids map[*backend.Node]string
	if other := s.host.clients.find(c.Args[2]); other != nil && other.clientInfo.blocked.Load() {
		ids = other.Dedicated.RedisIDs()
	}
	if len(ids) == 0 {
		s.place(c)
		return
	}
	args := slices.Clone(c.Args)
	for node, id := range ids {
		args[2] = []byte(id)
		c.Replace(args...)
		s.addAt(node, c)
	}
	s.batch.MergeLast(len(ids), func(replies [][]byte) []byte { return slices.MaxFunc(replies, bytes.Compare) }) // 1 before 0
}

// clientFilter is the arguments of CLIENT LIST or CLIENT KILL.
type clientFilter struct {
	tests     []func(fields map[string]string) bool
	skipMe    bool
	byAddress bool // it names ids or addresses, which no dedicated connection shares with its client
}

// parseClientFilter leaves it to Redis to refuse bad arguments. One that it does not know matches nobody.
func parseClientFilter(raw [][]byte, skipMe bool) clientFilter {
	f := clientFilter{skipMe: skipMe}
	var args []string
	for _, arg := range raw {
		args = append(args, string(arg))
	}
	for len(args) > 1 {
		name, count := strings.ToLower(args[0]), 1
		for name == "id" && count+1 < len(args) && strings.Trim(args[count+1], "0123456789") == "" {
			count++
		}
		values := args[1 : 1+count]
		args = args[1+count:]
		f.byAddress = f.byAddress || name == "id" || name == "addr" || name == "laddr"
		if name == "skipme" {
			f.skipMe = strings.EqualFold(values[0], "yes")
			continue
		}
		f.tests = append(f.tests, func(fields map[string]string) bool { return matchesClient(fields, name, values) })
	}
	return f
}

func matchesClient(fields map[string]string, name string, values []string) bool {
	switch name {
	case "type":
		if strings.Contains(fields["flags"], "P") {
			return strings.EqualFold(values[0], "pubsub")
		}
		return strings.EqualFold(values[0], "normal")
	case "maxage":
		age, _ := strconv.Atoi(fields["age"])
		limit, _ := strconv.Atoi(values[0])
		return age >= limit
	default:
		value, known := fields[name]
		return known && slices.Contains(values, value)
	}
}

func (f *clientFilter) matches(fields map[string]string) bool {
	return !slices.ContainsFunc(f.tests, func(test func(map[string]string) bool) bool { return !test(fields) })
}
