package proxy

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// split serves a command whose keys are apart, as one piece per group.
func (s *session) split(c *call, keys [][]byte) {
	width := 1
	if c.spec.Spread == command.SplitPairs {
		width = 2
	}
	if len(c.args) != 1+width*len(keys) {
		s.reply(wrongArity(c.spec.Name))
		return
	}
	var pieces [][][]byte
	pieceOf, index := make([]int, len(keys)), map[topology.Group]int{}
	for i, key := range keys {
		_, group := s.nodes.Place(key)
		piece, found := index[group]
		if !found {
			piece, index[group], pieces = len(pieces), len(pieces), append(pieces, [][]byte{c.args[0]})
		}
		pieceOf[i], pieces[piece] = piece, append(pieces[piece], c.args[1+width*i:][:width]...)
	}
	merge := mergeFor(c.spec.Spread)
	if c.spec.Spread == command.SplitValues {
		merge = func(replies [][]byte) []byte { return inOrder(replies, pieceOf) }
	}

	s.orderAfter(keys, c.spec.Pure)
	useCache := c.spec.Class == command.Cacheable && s.shards.tracking == nil && len(keys) <= maxCachedMGet
	s.effects.begin(s.srv.cache, c.spec.Effect, keys)
	first, caching := len(s.ops), s.shards.caching
	for _, args := range pieces {
		o := op{call: call{raw: resp.AppendCommand(nil, args...), spec: c.spec}, query: cache.Query{Key: args[1]}}
		if useCache {
			s.wantKeys(&o, args[1:])
		}
		s.shards.caching = caching
		s.shards.takeCaching(&o)
		s.stageOp(&o)
	}
	s.ops[first].merge, s.ops[first].pieces = merge, len(pieces)
	s.flushIfFull()
}

// fanOut serves a command that concerns every node.
func (s *session) fanOut(c *call) {
	if s.flush(); s.skipped {
		return
	}
	nodes, merge := s.nodes.Nodes, mergeFor(c.spec.Spread)
	if c.spec.Class == command.Urgent {
		replies := make([][]byte, len(nodes))
		for i, node := range nodes {
			var err error
			if replies[i], err = node.Check(backend.Profile{Login: s.Login, RESP3: s.RESP3}, c.raw); err != nil {
				replies[i] = backend.Reply(err)
			}
		}
		s.reply(merge(replies))
		return
	}
	s.effects.begin(s.srv.cache, c.spec.Effect, nil)
	wait, nudge := c.spec.Verb == command.Wait, s.wrote && !s.shards.always
	start := 0
	if c.spec.Spread == command.AllAnyOne {
		start = rand.IntN(len(nodes)) // RANDOMKEY takes the first answer
	}
	for i := range nodes {
		o := op{call: *c, node: nodes[(start+i)%len(nodes)], fixed: true}
		if wait && nudge {
			o.prefix, o.hidden = s.table.Nudge(), 1
		}
		s.stageOp(&o)
	}
	s.ops[0].merge, s.ops[0].pieces = merge, len(nodes)
	if wait {
		s.shards.always = true
		s.flushAlone(true)
	} else {
		s.flush()
	}
}

// mergeFor returns how the replies of several nodes become one. Unless one answer is enough, the
// first error stands for all.
func mergeFor(spread command.Spread) func([][]byte) []byte {
	if spread == command.AllAnyOne {
		return anyOne
	}
	return func(replies [][]byte) []byte {
		if i := slices.IndexFunc(replies, resp.IsError); i >= 0 {
			return replies[i]
		}
		switch spread {
		case command.SplitSum, command.AllSum:
			var sum int64
			for _, reply := range replies {
				sum += resp.Int(reply)
			}
			return resp.AppendHeader(nil, ':', sum)
		case command.AllMin, command.AllAnd:
			return least(replies)
		case command.AllConcat:
			var all [][]byte
			for _, reply := range replies {
				all = append(all, resp.Elements(reply)...)
			}
			return resp.Array(all...)
		default:
			return replies[0]
		}
	}
}

func anyOne(replies [][]byte) []byte {
	best := replies[0]
	for _, reply := range replies {
		if !resp.IsError(reply) && !resp.IsNull(reply) {
			return reply
		}
		if resp.IsError(reply) && (resp.IsNull(best) || resp.HasCode(best, "NOTBUSY")) {
			best = reply
		}
	}
	return best
}

// least returns the smallest of some numbers, or of some arrays of numbers the smallest in each place.
func least(replies [][]byte) []byte {
	smaller := func(a, b []byte) int { return cmp.Compare(resp.Int(a), resp.Int(b)) }
	if replies[0][0] == ':' {
		return slices.MinFunc(replies, smaller)
	}
	result := resp.Elements(replies[0])
	for _, reply := range replies[1:] {
		for i, element := range resp.Elements(reply) {
			if i < len(result) && smaller(element, result[i]) < 0 {
				result[i] = element
			}
		}
	}
	return resp.Array(result...)
}

// inOrder puts the values of a split MGET back in the order of its keys.
func inOrder(replies [][]byte, pieceOf []int) []byte {
	values := make([][][]byte, len(replies))
	for i, reply := range replies {
		if resp.IsError(reply) {
			return reply
		}
		values[i] = resp.Elements(reply)
	}
	out := resp.AppendHeader(nil, '*', len(pieceOf))
	for _, piece := range pieceOf {
		out, values[piece] = append(out, values[piece][0]...), values[piece][1:]
	}
	return out
}

// cursorNodes is how many nodes a SCAN cursor has room for. The cursor that a client sees is the
// node's own times this, plus the node's number.
const cursorNodes = 1024

func (s *session) scan(c *call) {
	nodes := s.nodes.Sorted()
	cursor, err := strconv.ParseUint(string(c.args[1]), 10, 64)
	if err != nil {
		s.push(op{call: *c}) // for Redis to refuse
		return
	}
	number := min(int(cursor%cursorNodes), len(nodes)-1)
	c.args[1] = strconv.AppendUint(nil, cursor/cursorNodes, 10)
	o := op{call: call{raw: resp.AppendCommand(nil, c.args...), spec: c.spec}, node: nodes[number], fixed: true}
	o.rewrite = func(reply []byte) []byte {
		parts := resp.Elements(reply)
		if len(parts) != 2 {
			return reply
		}
		next, _ := strconv.ParseUint(string(resp.Text(parts[0])), 10, 64)
		if next = next*cursorNodes + uint64(number); next < cursorNodes {
			next = uint64((number + 1) % len(nodes))
		}
		return resp.Array(resp.AppendBulk(nil, strconv.FormatUint(next, 10)), parts[1])
	}
	s.push(o)
}
