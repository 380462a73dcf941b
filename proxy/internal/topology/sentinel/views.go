package sentinel

import "time"

const (
	// firstWait is how long the first choice waits for every Sentinel, lest the quickest be one that lags.
	firstWait = 500 * time.Millisecond
	// resetWait is how long a lower epoch must stand before it is believed. Sentinels tell each other
	// of a higher one every 2 seconds.
	resetWait = 3 * time.Second
)

// claim is a Sentinel's word on the primary. The zero claim says nothing.
type claim struct {
	addr  string
	epoch uint64
}

// report is the latest claim of one Sentinel, or the zero claim if it cannot be asked.
type report struct {
	source int
	claim
}

// view is what is known of one Sentinel.
type view struct {
	claim
	heard   bool // it has answered or failed at least once
	vouched bool // it has named the current primary at the current epoch, so it does not lag
}

// views decides from the Sentinels' claims which primary to follow. Only Watch's goroutine uses it.
type views struct {
	all        []view
	current    claim
	started    time.Time
	resetSince time.Time // since when the Sentinels seem to have been set up anew; zero if they do not
}

func newViews(sentinels int, now time.Time) *views {
	return &views{all: make([]view, sentinels), started: now}
}

func (v *views) record(r report) {
	view := &v.all[r.source]
	view.claim, view.heard = r.claim, true
	switch {
	case r.addr == "" || r.addr != v.current.addr:
	case r.epoch > v.current.epoch:
		v.adopt(r.claim)
	case r.epoch == v.current.epoch:
		view.vouched = true
	}
}

func (v *views) adopt(c claim) {
	v.current, v.resetSince = c, time.Time{}
	for i := range v.all {
		v.all[i].vouched = v.all[i].claim == c
	}
}

// next returns the claim to move to, or the zero claim to stay.
func (v *views) next(now time.Time) claim {
	var newest, recanted claim
	allHeard, upheld := true, false
	for _, view := range v.all {
		allHeard = allHeard && view.heard
		if view.addr == "" {
			continue
		}
		if newest.addr == "" || view.epoch > newest.epoch {
			newest = view.claim
		}
		if view.addr == v.current.addr {
			upheld = true
		} else if view.vouched {
			recanted = view.claim
		}
	}
	switch {
	case v.current.addr == "":
		if allHeard || now.Sub(v.started) >= firstWait {
			return newest
		}
	case newest.epoch > v.current.epoch:
		return newest
	case recanted.addr != "" && !upheld:
		// SENTINEL REMOVE and MONITOR, or new configuration files, start again from epoch 0. That
		// differs from lag in that the Sentinel had known better before.
		if v.resetSince.IsZero() {
			v.resetSince = now
		}
		if now.Sub(v.resetSince) >= resetWait {
			return recanted
		}
	default:
		v.resetSince = time.Time{}
	}
	return claim{}
}
