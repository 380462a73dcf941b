package web

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheHistoryKeepsFifteenMinutes(t *testing.T) {
	var h history
	for second := range 2001 {
		h.add(status{point: point{UptimeSeconds: float64(second)}})
	}
	kept := h.load()
	require.Len(t, kept.Points, 901)
	assert.InDelta(t, 1100, kept.Points[0].UptimeSeconds, 0)
	assert.InDelta(t, 2000, kept.Points[900].UptimeSeconds, 0)
	assert.InDelta(t, 1990, kept.Recent[0].UptimeSeconds, 0)
}
