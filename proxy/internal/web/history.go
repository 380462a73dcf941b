package web

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/stats"
)

const (
	// historySeconds is how far back the page's plots reach.
	historySeconds = 15 * 60
	// verdictSeconds is how far back its verdicts look, which need the whole status.
	verdictSeconds = 10
)

// past is one status for each second, oldest first, so that someone who opens the page sees what has happened.
type past struct {
	Points []point  `json:"points"`
	Recent []status `json:"recent"`
}

type history struct {
	mu   sync.Mutex // guards past
	past past
}

// keep records the status until ctx ends.
func (h *history) keep(ctx context.Context, snapshot func() stats.Snapshot) {
	h.mu.Lock()
	h.past.Points = []point{{}} // the counters began at zero
	h.mu.Unlock()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			h.add(newStatus(snapshot()))
		}
	}
}

func (h *history) add(now status) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.past.Points = append(latest(h.past.Points, historySeconds), now.point)
	h.past.Recent = append(latest(h.past.Recent, verdictSeconds), now)
}

func latest[T point | status](all []T, n int) []T { return slices.Delete(all, 0, max(0, len(all)-n)) }

func (h *history) load() past {
	h.mu.Lock()
	defer h.mu.Unlock()
	return past{Points: append([]point{}, h.past.Points...), Recent: append([]status{}, h.past.Recent...)}
}
