package tracking

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// model is a node past its budget. A covered read fills or hits, and a covered write is reported.
type model struct {
	prefixes Prefixes
	random   *rand.Rand
	cached   map[string]bool
	now      time.Duration
	restarts int
	pipeline float64
}

type names func(*rand.Rand) string

func newModel() *model {
	return &model{random: rand.New(rand.NewPCG(1, 2)), cached: map[string]bool{}, now: time.Hour, pipeline: 1}
}

// run makes so many reads and writes for each review, and returns the share of reads that hit.
func (m *model) run(seconds, reads int, read names, writes int, written names) float64 {
	hits, reviews := 0, seconds*int(time.Second/ReviewInterval)
	for range reviews {
		before := hits
		for range reads {
			switch key := read(m.random); {
			case m.cached[key]:
				m.prefixes.Hit([]byte(key), 1)
				hits++
			case m.prefixes.Covers([]byte(key)):
				m.cached[key] = true
			default:
				m.prefixes.Wish([]byte(key))
			}
		}
		for range writes {
			key := written(m.random)
			m.prefixes.Reported([]byte(key), 1)
			delete(m.cached, key)
		}
		m.now += ReviewInterval
		fullWorth := 6 * float64(time.Microsecond) / m.pipeline
		worth := fullWorth * math.Pow(max(0.5, float64(hits-before)/float64(reads)), m.pipeline-1)
		if m.prefixes.Review(m.now, time.Duration(worth), time.Duration(fullWorth), int64(writes)).Restart {
			m.restarts++
			clear(m.cached)
		}
		m.prefixes.Confirm(m.now, true)
	}
	return float64(hits) / float64(reviews*reads)
}

func uuids(r *rand.Rand) string { return fmt.Sprintf("%08x-51c0", r.Uint32N(3000)*2654435761) }

func numbered(formats ...string) names {
	return func(r *rand.Rand) string { return fmt.Sprintf(formats[r.IntN(len(formats))], r.IntN(100)) }
}

var namespaces = strings.Fields(strings.ReplaceAll("account address article avatar basket brand cart category comment "+
	"coupon device event feed flag group image invoice locale menu order page price product profile review search "+
	"stock tag team user ", " ", ":%d "))

func TestNamesWithLittleInCommonGetTheEmptyPrefix(t *testing.T) {
	for _, read := range []names{uuids, numbered(namespaces...)} {
		m := newModel()
		m.run(1, 500, read, 0, nil)
		assert.Equal(t, 1, m.prefixes.Len())
		assert.True(t, m.prefixes.Covers([]byte("anything")))
	}
}

func TestManyKindsOfNamesHitWhileOtherKeysAreWritten(t *testing.T) {
	for name, c := range map[string]struct {
		read, written names
		want          float64
	}{
		"UUIDs":                          {uuids, numbered("rate:%d"), 0.99},
		"UUIDs that begin like a writer": {uuids, numbered("counter:%d"), 0.95},
		"30 namespaces":                  {numbered(namespaces...), numbered("rate:%d"), 0.99},
		"3 of 30 namespaces are written": {numbered(namespaces...), numbered(namespaces[0], namespaces[7], namespaces[14]), 0.85},
	} {
		m := newModel()
		m.run(8, 1000, c.read, 1000, c.written)
		before := m.restarts
		assert.Greater(t, m.run(20, 1000, c.read, 1000, c.written), c.want, name)
		assert.LessOrEqual(t, m.restarts-before, 3, name)
		assert.LessOrEqual(t, m.prefixes.Len(), maxPrefixes, name)
	}
}

func TestManyKindsOfNamesHitInPipelinesThoughTheFirstHitsAreWorthLittle(t *testing.T) {
	m, read, written := newModel(), numbered(namespaces...), numbered("rate:%d")
	m.pipeline = 4
	m.run(8, 1000, read, 250, written)
	assert.Greater(t, m.run(20, 1000, read, 250, written), 0.99)
}

func TestNewPrefixesOutlastALullInTheReads(t *testing.T) {
	m, read, written := newModel(), numbered(namespaces...), numbered("rate:%d")
	m.prefixes.bans.add("", m.now-time.Second, false)
	m.run(1, 250, read, 200, written)
	m.run(1, 1, read, 200, written)
	assert.Zero(t, m.restarts)
	assert.GreaterOrEqual(t, m.prefixes.Len(), len(namespaces))
}

func TestAPrefixIsBackSoonAfterTheWritesThatBannedIt(t *testing.T) {
	m, keys := newModel(), numbered("user:%d")
	assert.Less(t, m.run(35, 300, keys, 600, keys), 0.1)
	m.run(1, 300, keys, 0, nil)
	assert.Greater(t, m.run(1, 300, keys, 0, nil), 0.99)
}
