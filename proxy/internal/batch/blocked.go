package batch

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

// This file lets a blocking command go on waiting, for the time that it has left, when its key gets a new owner.

// waiter returns the batch's blocking command, or nil if there is none that another node could take over.
func (b *Batch) waiter() *Op {
	if !b.blocking || len(b.ops) != 1 {
		return nil
	}
	o := &b.ops[0]
	if !o.Spec.Blocks || o.Fixed || o.query.Key == nil || b.Nodes.Kind == topology.Single {
		return nil
	}
	return o
}

// beginWait comes before a batch that blocks is submitted.
func (b *Batch) beginWait() {
	o := b.waiter()
	if o == nil {
		return
	}
	// Under ASK the key is on another node than its slot's owner, so it is the owner that is compared.
	nodes, key, owner := b.shared.Topology, o.query.Key, b.Nodes.Owner(o.query.Key)
	node := o.Node
	b.sender.Dedicated.BeginWait(node, func() bool {
		now := nodes.Current().Owner(key)
		return now != owner && now != node
	})
}

// dismissed reports whether o was waiting on a node that has stopped serving its key, and is to be sent again.
func (b *Batch) dismissed(o *Op) bool {
	if b.waiter() == nil || !b.sender.Dedicated.EndWait(o.Node) || o.reply != nil && !dedicated.Demoted(o.reply) {
		return false
	}
	for giveUp := clock.Now() + b.shared.Timeout; b.shared.Topology.Current().Owner(o.query.Key) == o.Node; {
		if clock.Now() > giveUp {
			return false
		}
		b.shared.Topology.Hurry()
		time.Sleep(redirectPause)
	}
	o.again()
	o.Asking = false
	return true
}

// shortenWait takes the time that a blocking command has waited off its timeout, before it is sent again.
func (b *Batch) shortenWait() {
	o := b.waiter()
	if o == nil {
		return
	}
	now := clock.Now()
	args := command.Parse(o.raw, nil)
	if command.ShortenTimeout(o.Spec, args, now-b.now) {
		o.raw = resp.AppendCommand(nil, args...)
	}
}
