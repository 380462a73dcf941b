package session

import (
	"bytes"
	"errors"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// WAIT and WAITAOF count the writes of the connection that they are sent on, and a client's earlier writes
// went over others. From its first WAIT on, a client is sticky. The writes before that are covered in one of two ways:
//
//   - a command moves the dedicated connection up to the node's present offset (command.Table.Nudge);
//   - where that is refused or is not replicated, Redis's answer is lowered to what can be shown.

var errCannotCount = errors.New("cannot tell how far this client's earlier writes have come; " +
	"send the command once before the first write, or see \"WAIT\" in the manual")

// waitPause is how long, in milliseconds, Redis is left to collect acknowledgements between two counts.
const waitPause = "10"

func (s *session) wait(c *command.Call) {
	s.flush()
	nodes, start := s.batch.Nodes.Nodes, clock.Now()
	if s.Unwaited.Any(c.Spec.Name) && s.nudge(nodes) {
		s.Unwaited.Clear()
	}
	if !s.Unwaited.Any(c.Spec.Name) {
		s.beforeBlocking()
		s.addEverywhere(c, nodes)
		return
	}
	var claimed []byte
	onReply(c, func(reply []byte) []byte {
		claimed = bytes.Clone(reply)
		return reply
	})
	s.beforeBlocking()
	s.addEverywhere(c, nodes).Hidden = true
	s.flush()
	if len(claimed) > 0 && !resp.IsError(claimed) {
		claimed = s.awaitProof(c, nodes, claimed, start)
	}
	s.deliver(claimed, nil)
}

// nudge reports whether the dedicated connections now count all writes so far.
func (s *session) nudge(nodes []*backend.Node) bool {
	if s.batch.Table.Since72() && s.batch.Nodes.Kind == topology.Cluster { // it does not replicate PUBLISH
		return false
	}
	moved := true
	s.sticky = true // or the connections would be given back
	s.shareMode()
	for _, node := range nodes {
		s.addHidden(node, s.batch.Table.Nudge()).Rewrite = func(reply []byte) []byte {
			moved = moved && !resp.IsError(reply)
			return nil
		}
	}
	s.batch.Dedicate()
	s.flush()
	return moved
}

// awaitProof returns Redis's answer, lowered to what is true of the earlier writes once that is enough or time is up.
func (s *session) awaitProof(c *command.Call, nodes []*backend.Node, claimed []byte, start clock.Time) []byte {
	var wanted []int64
	for _, arg := range c.Args[1:] {
		number, _ := resp.ParseInt(arg)
		wanted = append(wanted, number)
	}
	timeout, wanted := wanted[len(wanted)-1], wanted[:len(wanted)-1]
	pause := resp.Command("WAIT", "1000000", waitPause)
	if len(wanted) > 1 {
		pause = resp.Command("WAITAOF", "0", "1000000", waitPause)
	}
	for offsets := map[*backend.Node]int64{}; ; {
		counts := [][]byte{claimed}
		if len(wanted) > 1 {
			counts = append(counts, s.Unwaited.AskLanes(resp.Command("WAITAOF", "0", "0", "0"))...)
		} else {
			for _, node := range nodes {
				counts = append(counts, s.countReplicas(node, offsets))
			}
		}
		if slices.ContainsFunc(counts, func(count []byte) bool { return count == nil || resp.IsError(count) }) {
			return backend.Reply(errCannotCount)
		}
		proven := route.MergeFor(command.AllMin)(counts)
		if bytes.Equal(proven, claimed) {
			s.Unwaited.Settle(c.Spec.Name)
			return proven
		}
		if reaches(proven, wanted) || timeout > 0 && (clock.Now()-start).Milliseconds() >= timeout || s.ending {
			return proven
		}
		s.beforeBlocking()
		for _, node := range nodes {
			s.addHidden(node, pause)
		}
		s.batch.Dedicate()
		s.flush()
	}
}

func reaches(reply []byte, wanted []int64) bool {
	counts := resp.Elements(reply)
	if counts == nil {
		counts = [][]byte{reply}
	}
	return slices.EqualFunc(counts, wanted, func(count []byte, least int64) bool { return resp.Int(count) >= least })
}

// countReplicas returns how many replicas have acknowledged the offset that a node had when first asked, or nil.
func (s *session) countReplicas(node *backend.Node, offsets map[*backend.Node]int64) []byte {
	reply, _ := node.Ask("ROLE")
	if resp.IsError(reply) {
		reply, _ = node.Check(backend.Profile{Login: s.Settings.Login}, resp.Command("ROLE"))
	}
	role := resp.Elements(reply)
	if len(role) != 3 {
		return nil
	}
	if _, known := offsets[node]; !known {
		offsets[node] = resp.Int(role[1])
	}
	count := 0
	for _, replica := range resp.Elements(role[2]) {
		if fields := resp.Elements(replica); len(fields) == 3 && resp.Int(fields[2]) >= offsets[node] {
			count++
		}
	}
	return resp.AppendHeader(nil, ':', count)
}

// claimNothing is the rewrite for a WAIT in a transaction, whose connection may know nothing of the earlier writes.
func claimNothing(reply []byte) []byte {
	switch reply[0] {
	case ':':
		return []byte(":0\r\n")
	case '*':
		return []byte("*2\r\n:0\r\n:0\r\n")
	}
	return reply
}
