package session

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"
	"strconv"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// info lets Redis decide whether the client may ask, and give any other sections.
func (s *session) info(c *command.Call) []byte {
	var reply []byte
	if s.batch.Nodes.Any().Up() {
		reply, _ = s.ask(s.batch.Nodes.Any(), c.Raw)
	}
	if resp.IsError(reply) && !backend.Transient(reply) {
		return reply
	}
	if resp.IsError(reply) {
		reply = nil
	} else if c.Rewrite != nil {
		reply = c.Rewrite(reply)
	}
	return s.withOwnSection(resp.Text(reply))
}

// countOwnClients has a reply to INFO count the proxy's clients in the place of its connections.
func (s *session) countOwnClients(reply []byte) []byte {
	text := resp.Text(reply)
	if !bytes.Contains(text, []byte("\nconnected_clients:")) {
		return reply
	}
	node := s.batch.Nodes.Any()
	connected, blockedElsewhere := 0, 0
	for _, other := range s.host.clients.all() {
		if other.clientInfo.killed.Load() {
			continue
		}
		connected++
		if s.batch.Nodes.Sharded() && other.clientInfo.blocked.Load() {
			if nodes := other.Dedicated.WaitsOn(); len(nodes) > 0 && !slices.Contains(nodes, node) {
				blockedElsewhere++
			}
		}
	}
	text = changeCount(text, "connected_clients", func(n int) int { return max(0, n-node.Connections()) + connected })
	text = changeCount(text, "blocked_clients", func(n int) int { return n + blockedElsewhere })
	return resp.AppendText(nil, text, reply[0] == '=')
}

func changeCount(info []byte, name string, change func(int) int) []byte {
	label := []byte("\n" + name + ":")
	before, rest, _ := bytes.Cut(info, label)
	digits, _, _ := bytes.Cut(rest, []byte("\r"))
	count, err := strconv.Atoi(string(digits))
	if err != nil {
		return info
	}
	return slices.Concat(before, label, []byte(strconv.Itoa(change(count))), rest[len(digits):])
}

func (s *session) withOwnSection(others []byte) []byte {
	text := bytes.NewBuffer(slices.Clone(others))
	if len(others) > 0 {
		text.WriteString("\r\n")
	}
	snap := s.host.Snapshot()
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
	snap.WriteChecks(text)
	snap.WriteCosts(text)
	for i, node := range snap.Nodes {
		up := 0
		if node.Up {
			up = 1
		}
		fmt.Fprintf(text, "node%d:addr=%s,up=%d,tracking=%s,lanes=%d,dedicated=%d,errors=%d,login=%s\r\n",
			i, node.Addr, up, node.Tracking, node.Lanes, node.Dedicated, node.Errors, node.Login)
	}
	snap.WriteReplicas(text)
	return resp.AppendText(nil, text.Bytes(), s.Settings.RESP3)
}
