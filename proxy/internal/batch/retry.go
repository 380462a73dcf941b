package batch

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// maxLosses is how many lanes may close under one batch before it fails.
const maxLosses = 2

// tries counts what has gone wrong with one batch.
type tries struct {
	losses, redirects int
	suspect           bool // a lane has closed with its reads unanswered, and they may be the cause
	giveUp            clock.Time
}

// reschedule closes the ops that were sent, and reports whether some are to be sent again. That is
// only ever one that did not run, or a pure read with no write after it.
func (b *Batch) reschedule(t *tries) bool {
	b.followTransactions()
	lost, redirected := false, false
	for i := range b.ops {
		switch o := &b.ops[i]; {
		case o.state != sent:
		case b.blocking && b.dismissed(o):
			redirected = true
		case o.reply == nil:
			lost = b.failed(o, i >= b.writes, t) || lost
		case o.reply[0] == '-' && b.mayServeStale() && o.turnedAway() && b.answerStale(o):
		case o.reply[0] == '-' && b.redirected(o, t):
			redirected = true
		case o.isSnapshot() && b.partlyCached(o):
			o.state = cached
		default:
			o.state = done
		}
	}
	if lost {
		t.losses++
		b.dedicated = b.dedicated || b.sender.LanesRefused
		if t.suspect {
			b.takeExclusiveLane()
		}
	}
	if redirected {
		b.rereadBehind()
		b.keepOrder()
		t.redirects++
		if t.redirects > quickRedirects {
			time.Sleep(redirectPause)
		}
	}
	if lost || redirected {
		b.forgoPinnedHits()
		b.shortenWait()
		b.ReadClock()
	}
	return lost || redirected
}

// failed deals with an op whose reply never came, and reports whether it is to be sent again.
func (b *Batch) failed(o *Op, trailingRead bool, t *tries) bool {
	err, written := o.request.Err, o.request.Written
	switch failure := backend.FailureOf(err); {
	case b.dedicated:
	case !written && failure != backend.Silent && t.losses < maxLosses && o.request.otherLane:
		o.again()
		return true
	case failure == backend.Refused:
		b.sender.LanesRefused = true
		o.again()
		return true
	case failure == backend.Lost && written && b.exclusive > 0: // its own reply may be what Redis will not send
		b.shared.large.suspect(o)
	case failure == backend.Lost && t.losses < maxLosses && (!written || trailingRead):
		t.suspect = t.suspect || written
		o.again()
		return true
	}
	if !b.dedicated && b.mayServeStale() && b.answerStale(o) {
		return false
	}
	o.state, o.Err, o.reply = done, err, backend.Reply(err)
	if written && !o.pure() {
		o.reply = backend.UnknownOutcome(err)
	}
	return false
}
