package batch

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

const (
	quickRedirects = 3 // before each further one costs a pause
	redirectPause  = 5 * time.Millisecond
	// blockedAfter is the wait that shows that a node had accepted a blocking command.
	blockedAfter = 100 * time.Millisecond
)

var errUnconfirmed = errors.New("the script was answered with a redirect that the node does not repeat")

// redirected follows a Cluster's redirect, and reports whether the op is to be sent again.
func (b *Batch) redirected(o *Op, t *tries) bool {
	if b.Nodes.Kind != topology.Cluster {
		if resp.HasCode(o.reply, "MOVED ") && !b.shared.warnedOfMoved.Swap(true) {
			b.shared.Logger.Warn("this Redis is part of a Cluster, but is not used as one, so clients see MOVED; "+
				"name it in --redis, with a login that may run CLUSTER SLOTS", "node", o.Node.Addr)
		}
		return false
	}
	for i := o.at; i < o.end; i++ { // it may be the reply to a command that is queued again
		reply := o.request.Reply(i)
		if o.Spec.Script && o.tx == nil && resp.HasCode(reply, "MOVED ", "ASK ") {
			reply = b.confirm(o)
			if reply == nil {
				break
			}
		}
		to, ok := b.shared.Topology.Follow(o.Node, reply)
		if !ok {
			continue
		}
		if now := clock.Now(); t.giveUp == 0 || o.Spec.Blocks && now-b.now > blockedAfter {
			t.giveUp, t.redirects = now+b.shared.Timeout, 0
		}
		switch {
		case o.tx != nil && o.tx.Fixed:
			o.tx.Moved = true
			if o.Spec.Verb != command.Exec {
				o.reply = resp.Queued
			}
		case o.tx == nil && o.Fixed:
		case clock.Now() > t.giveUp && to.Down:
		case clock.Now() > t.giveUp:
			o.reply = backend.Reply(route.ErrSlotMoving)
		case o.tx != nil:
			b.redirectTransaction(o.tx, to)
			return true
		default:
			o.again()
			o.Node, o.Asking = to.To, to.Asking
			return true
		}
		break
	}
	return false
}

// confirm returns the redirect that o's node gives for o's keys without the script, or nil. One that a
// script made up would otherwise have it run twice, and send everyone's logins to an address of its choice.
func (b *Batch) confirm(o *Op) []byte {
	_, slot := b.Nodes.Place(o.query.Key)
	if o.query.Key == nil || !resp.HasCode(o.reply, fmt.Sprintf("MOVED %d ", slot), fmt.Sprintf("ASK %d ", slot)) {
		return nil
	}
	args := command.Parse(o.raw, nil)
	args[1] = nil
	p := backend.Profile{Login: b.sender.Settings.Login}
	if o.Asking {
		p.Extras = [][]byte{cmdAsking}
	}
	reply, err := o.Node.Check(p, resp.AppendCommand(nil, args[:3+len(o.Spec.Keys(nil, args))]...))
	if err == nil && route.IsRedirect(reply) {
		return reply
	}
	o.reply = backend.UnknownOutcome(cmp.Or(err, errUnconfirmed))
	return nil
}
