package session

import (
	"bytes"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// This file makes INFO and CLIENT ID, INFO, LIST, KILL and UNBLOCK show and act on the proxy's own clients.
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
		asking := s.describeAsking(c)
		rewrite = func(reply []byte) []byte {
			fields := s.describe()
			maps.Copy(fields, asking)
			return resp.AppendText(nil, appendClientLine(nil, string(resp.Text(reply)), fields), reply[0] == '=')
		}
	case command.ClientList:
		filter, asking := parseClientFilter(c.Args[2:], false), s.describeAsking(c)
		rewrite = func(reply []byte) []byte { return s.listClients(reply, filter, asking) }
	case command.Info:
		rewrite = s.countOwnClients
	case command.ClientKill:
		s.killClients(c)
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
func appendClientLine(out []byte, model string, fields clientFields) []byte {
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

// redisClients returns the clients of a node, if the user may list them.
func (s *session) redisClients(node *backend.Node) (listed []clientFields, ok bool) {
	reply, err := node.Check(backend.Profile{Login: s.Settings.Login}, resp.Command("CLIENT", "LIST"))
	if err != nil || resp.IsError(reply) {
		return nil, false
	}
	for line := range strings.Lines(string(resp.Text(reply))) {
		listed = append(listed, parseClientLine(line))
	}
	return listed, true
}

// ownConnections returns the test for the proxy's connections among some clients of a node. If the node knows them
// by other addresses than their own, they are told by their names, and those in the pool by their last command.
func ownConnections(node *backend.Node, listed []clientFields) func(clientFields) bool {
	if slices.ContainsFunc(listed, func(c clientFields) bool { return node.DialledFrom(c["addr"]) }) {
		return func(c clientFields) bool { return node.DialledFrom(c["addr"]) }
	}
	dedicated := node.DedicatedIDs()
	return func(c clientFields) bool {
		return dedicated[c["id"]] || c["name"] == "nearcache-lane" || c["name"] == "nearcache-link" || c["cmd"] == "reset"
	}
}

// listClients puts the proxy's clients in the place of its connections.
func (s *session) listClients(reply []byte, filter clientFilter, asking clientFields) []byte {
	node := s.batch.Nodes.Any()
	lines := slices.Collect(strings.Lines(string(resp.Text(reply))))
	listed := make([]clientFields, len(lines))
	for i, line := range lines {
		listed[i] = parseClientLine(line)
	}
	isOwn := ownConnections(node, listed)
	var out []byte
	var model string
	for i, line := range lines {
		model = line
		if !isOwn(listed[i]) {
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
		fields := other.describe()
		if other == s {
			maps.Copy(fields, asking)
		}
		out = appendClientLine(out, model, fields)
	}
	return resp.AppendText(nil, out, reply[0] == '=')
}

func (s *session) matchClients(filter clientFilter) []*session {
	return slices.DeleteFunc(s.host.clients.all(), func(other *session) bool {
		return other.clientInfo.killed.Load() || other == s && filter.skipMe || !filter.matches(other.describe())
	})
}

// killClients has the clients that match closed, once Redis has accepted the command.
func (s *session) killClients(c *command.Call) {
	args, node := c.Args[2:], s.batch.Nodes.Any()
	filter, oldForm := parseClientFilter(args, true), len(args) == 1
	if oldForm {
		filter = parseClientFilter([][]byte{[]byte("addr"), args[0]}, false)
	}
	victims, uncounted := s.matchClients(filter), int64(0)
	spared := filter.byAddress || len(args) > 1 && s.spareOwnConnections(c, node, filter)
	for _, other := range victims {
		// Otherwise Redis itself closes, and counts, a dedicated connection of the right user or type.
		if spared || other.Dedicated.RedisIDs()[node] == "" {
			uncounted++
		}
	}
	then := c.Rewrite
	c.Rewrite = func(reply []byte) []byte {
		if then != nil {
			reply = then(reply)
		}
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

// spareOwnConnections keeps a CLIENT KILL from closing and counting the connections that all clients share. Redis
// checks the command with an id that nobody has, and then gets it once for each of its other clients.
// That takes the right to CLIENT LIST.
func (s *session) spareOwnConnections(c *command.Call, node *backend.Node, filter clientFilter) bool {
	listed, ok := s.redisClients(node)
	if !ok {
		return false
	}
	isOwn := ownConnections(node, listed)
	others := slices.DeleteFunc(listed, func(other clientFields) bool { return isOwn(other) || !filter.passes(other) })
	args, login := command.Parse(bytes.Clone(c.Raw), nil), s.Settings.Login
	withID := func(id string) [][]byte { return slices.Concat(args[:2], [][]byte{[]byte("ID"), []byte(id)}, args[2:]) }
	c.Replace(withID(strconv.Itoa(math.MaxInt))...)
	onReply(c, func(reply []byte) []byte {
		if resp.IsError(reply) {
			return reply
		}
		var count int64
		for _, other := range others {
			killed, err := node.Check(backend.Profile{Login: login}, resp.AppendCommand(nil, withID(other["id"])...))
			if err != nil {
				return backend.Reply(err)
			}
			count += resp.Int(killed)
		}
		return resp.AppendHeader(nil, ':', count)
	})
	return true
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
