package batch

import (
	"bytes"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/replica"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// A replica's reply is treated like a hit. Only a read with no write after it goes there, and resolve
// sends it again, to the primary, unless the reply is still right when the rest of the batch is done.

// offload sends o to a replica of its node, if one may serve it.
func (b *Batch) offload(o *Op) {
	if !o.Spec.Replicable || b.dedicated || b.long ||
		b.submitted > 0 || b.exclusive > exclusiveLaneCount {
		return
	}
	keys := b.keysOf(o)
	if len(keys) == 0 || slices.ContainsFunc(keys, b.isStrict) || b.Nodes.Kind == topology.Cluster && len(keys) > 1 && o.Spec.Verb != command.MGet { // see mayHaveMoved
		return
	}
	o.replica = b.router.Choose(o.Node, b.sender.Identity.Login.UserName(), keys, b.now)
	if o.replica != nil {
		o.Node = o.replica.Node()
	}
}

func (b *Batch) cachedFromReplica(q *cache.Query) bool {
	hit, ok := b.shared.Cache.Lookup(q, b.now)
	return ok && hit.Source.Replica != 0
}

// keysOf returns the keys that o names. They last until the next call.
func (b *Batch) keysOf(o *Op) [][]byte {
	if o.Spec.OneKey() && o.query.Key != nil {
		b.named = append(b.named[:0], o.query.Key)
		return b.named
	}
	if o.queuedReads > 0 {
		return b.Table.KeysIn(o.raw)
	}
	b.args = command.Parse(o.raw, b.args)
	b.named = o.Spec.Keys(b.named[:0], b.args)
	return b.named
}

// keysAsked is keysOf without those that the cache answers for.
func (b *Batch) keysAsked(o *Op) [][]byte {
	if !o.isSnapshot() || !o.partial {
		return b.keysOf(o)
	}
	b.named = b.named[:0]
	for i := o.from; i < o.to; i++ {
		if k := &b.parts[i]; k.missing {
			b.named = append(b.named, k.query.Key)
		}
	}
	return b.named
}

// noteReads comes before anything is done with the replies to a request. router may be nil.
func (b *Batch) noteReads(router *replica.Router, answered *backend.Request) {
	now := clock.Now()
	for i := range b.ops {
		o := &b.ops[i]
		if o.state != sent || &o.request.Request != answered {
			continue
		}
		reply := answered.Reply(o.end - 1)
		switch {
		case o.replica != nil:
			// An error may be the replica's own, and the primary has the words for any other.
			if reply == nil || resp.IsError(reply) || b.mayHaveMoved(o, reply) || !o.replica.Accept(o.request.lane, b.keysAsked(o), now) {
				b.finishFills(o, nil)
				o.state, o.replica = behind, nil
			}
		case router == nil || b.sender.Checks:
		case o.tx != nil && o.Spec.Verb == command.Exec && len(o.tx.read) > 0:
			router.ReadAtPrimary(o.tx.read, now)
		case !o.Spec.Pure || o.query.Key == nil && o.tx == nil:
		case o.tx != nil && b.dedicated: // it runs at EXEC, which may be in a later batch
			for _, key := range b.keysOf(o) {
				o.tx.read = append(o.tx.read, bytes.Clone(key))
			}
		default:
			router.ReadAtPrimary(b.keysAsked(o), now)
		}
	}
}

// mayHaveMoved reports whether a reply may be that for a key which is on its way to another node of a Cluster.
// The primary would answer ASK, but its replicas take the key for deleted.
func (b *Batch) mayHaveMoved(o *Op, reply []byte) bool {
	if b.Nodes.Kind != topology.Cluster {
		return false
	}
	if o.Spec.Verb != command.MGet {
		return !showsKey(reply)
	}
	for _, value := range resp.Elements(reply) {
		if resp.IsNull(value) {
			return true
		}
	}
	return false
}

// showsKey reports whether a reply has something that no read of an absent key has.
func showsKey(reply []byte) bool {
	switch reply[0] {
	case ':':
		return resp.Int(reply) > 0
	case '$', ',', '+', '=':
		text := resp.Text(reply)
		return len(text) > 0 && string(reply) != "+none\r\n"
	}
	for _, element := range resp.Elements(reply) {
		if showsKey(element) {
			return true
		}
	}
	return false
}

// stillRight reports whether what o has from a replica, if anything, is as good as the primary's word now.
func (b *Batch) stillRight(o *Op) bool {
	return o.replica == nil || o.replica.Holds(b.keysAsked(o))
}

// endReplicaReads comes when every op has its reply.
func (b *Batch) endReplicaReads() {
	b.router, b.args, b.named = nil, forget(b.args), forget(b.named)
	for i := range b.ops {
		if state := b.ops[i].replica; state != nil {
			state.Served()
		}
	}
}

// forget lets go of a client's bytes, and of room that has grown large.
func forget(room [][]byte) [][]byte {
	if cap(room) > maxWindow {
		return nil
	}
	clear(room[:cap(room)])
	return room
}
