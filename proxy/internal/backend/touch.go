package backend

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const (
	// touchEvery is how often Redis hears of a key that keeps being hit. Its LRU clock counts seconds.
	touchEvery = 500 * time.Millisecond
	// touchDelay is how long keys are gathered.
	touchDelay   = 100 * time.Millisecond
	keysPerTouch = 256
	// touchCost is about what Redis spends on a TOUCH, and again on each of its keys.
	touchCost = 200 * time.Nanosecond
	// maxTouchBytes bounds what waits for one lane. A key that finds no room is touched at a later hit.
	maxTouchBytes = 512 << 10
)

// touches tells a node that evicts by LRU or LFU which keys are being hit, since it would otherwise
// take the hottest keys for the coldest. TOUCH travels on the lane that filled the key, whose user
// may read it and whose database holds it.
type touches struct {
	evictsByUse atomic.Bool // the node has an LRU or LFU policy
	singly      atomic.Bool // it is part of a Cluster, where one command cannot name any two keys
	sent        atomic.Uint64
	wake        chan struct{}

	mu      sync.Mutex // guards waiting
	waiting map[laneKey]*touchList
}

// permission is what keepTouching knows of a lane's right to TOUCH.
type permission uint8

const (
	notAsked permission = iota
	granted
	denied
)

type touchList struct {
	keys []byte // as bulk strings
	ends []int
}

// add returns when it wants to hear of the key again, or 0 if it does not care.
func (t *touches) add(lane laneKey, key []byte) time.Duration {
	if !t.evictsByUse.Load() || lane.identity.NoTouch {
		return 0
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.waiting == nil {
		t.waiting = map[laneKey]*touchList{}
		select {
		case t.wake <- struct{}{}:
		default:
		}
	}
	list := t.waiting[lane]
	if list == nil {
		list = new(touchList)
		t.waiting[lane] = list
	}
	if len(list.keys) < maxTouchBytes {
		list.keys = resp.AppendBulk(list.keys, key)
		list.ends = append(list.ends, len(list.keys))
	}
	return touchEvery
}

func (t *touches) take() map[laneKey]*touchList {
	t.mu.Lock()
	defer t.mu.Unlock()
	waiting := t.waiting
	t.waiting = nil
	return waiting
}

func (n *Node) keepTouching() {
	for {
		select {
		case <-n.touches.wake:
		case <-n.ctx.Done():
			return
		}
		select {
		case <-time.After(touchDelay):
		case <-n.ctx.Done():
			return
		}
		for key, list := range n.touches.take() {
			n.mu.RLock()
			l := n.lanes[key]
			n.mu.RUnlock()
			if l != nil && l.Open() {
				l.touch(list)
			}
		}
	}
}

func (l *Lane) touch(list *touchList) {
	n := l.node
	if l.mayTouch == notAsked {
		l.mayTouch = granted
		if n.mayAskRights.Load() && !mayTry(n.tracker.Load().Do(l.identity.Login.askRights(), 1).Reply(0), rightToTouch) {
			l.mayTouch = denied
		}
	}
	if l.mayTouch == denied {
		return
	}
	step := keysPerTouch
	if n.touches.singly.Load() {
		step = 1
	}
	var commands []byte
	count, from := 0, 0
	for i := 0; i < len(list.ends); i += step {
		keys := min(step, len(list.ends)-i)
		to := list.ends[i+keys-1]
		commands = resp.AppendBulk(resp.AppendHeader(commands, '*', 1+keys), "TOUCH")
		commands = append(commands, list.keys[from:to]...)
		count, from = count+1, to
	}
	if resp.HasCode(l.Do(commands, count).Reply(0), "NOPERM", "ERR unknown command") {
		l.mayTouch = denied
	}
	n.opts.Cache.Charge(time.Duration(count+len(list.ends)) * touchCost)
	n.touches.sent.Add(uint64(len(list.ends)))
}
