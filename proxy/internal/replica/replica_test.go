package replica

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// The model's key holds the time of its last write, and a replica has it as it was at some earlier time.
// A read is chosen, run and accepted in three steps, with anything in between.
func TestNoReadIsOlderThanWhatAClientHasWrittenOrSeen(t *testing.T) {
	type read struct {
		state *State
		value clock.Time
	}
	rng := rand.New(rand.NewPCG(1, 0))
	var s slot
	var reads []read
	var shown clock.Time // the newest value that a client has had
	writes := []clock.Time{0}
	valueAt := func(at clock.Time) clock.Time {
		i := len(writes) - 1
		for writes[i] > at {
			i--
		}
		return writes[i]
	}
	replicas, applied, accepted := []*replica{{number: 1}, {number: 2}}, make([]clock.Time, 2), 0
	for now := clock.Time(1); now < 100_000; now++ {
		switch i, step := rng.IntN(2), rng.IntN(20); {
		case step == 0:
			s.beginWrite()
			writes, shown = append(writes, now), now
			s.endWrite(now)
		case step == 1: // a write from elsewhere
			writes = append(writes, now)
		case step == 2:
			shown = valueAt(now)
			s.readAtPrimary(now)
		case step < 8:
			applied[i] = max(applied[i], now-clock.Time(rng.IntN(10)))
		case step < 12:
			if state := (&State{replica: replicas[i], proven: applied[i]}); s.admits(state) {
				reads = append(reads, read{state: state, value: -1})
			}
		case len(reads) == 0:
		case reads[0].value < 0:
			reads[0].value = valueAt(applied[reads[0].state.replica.number-1])
		default:
			if r := reads[0]; s.readAtReplica(r.state, now) {
				require.GreaterOrEqual(t, r.value, shown, "at %d", now)
				shown = r.value
				accepted++
			}
			reads = reads[1:]
		}
	}
	assert.Greater(t, accepted, 1000)
}

func TestAnOffsetProvesNoMoreThanItsMarksShow(t *testing.T) {
	var p primary
	const marks = 5 * maxMarks
	for i := int64(1); i <= marks; i++ {
		p.addMark(&backend.Replication{Primary: true, ID: "a", Offset: 10 * i}, clock.Time(i))
	}
	assert.LessOrEqual(t, len(p.marks), maxMarks)
	for offset := int64(0); offset <= 10*marks; offset += 7 {
		proven, _, ok := p.measure("a", offset, marks)
		require.True(t, ok)
		require.LessOrEqual(t, proven, clock.Time(offset/10))
	}
	proven, lag, _ := p.measure("a", 10*(marks-3), marks)
	assert.Equal(t, []clock.Time{marks - 3, 3}, []clock.Time{proven, lag})

	_, _, ok := p.measure("b", 10*marks, marks)
	assert.False(t, ok, "offsets compare only within one history")
	p.addMark(&backend.Replication{ID: "a", Offset: 10 * marks}, marks+1)
	_, _, ok = p.measure("a", 10*marks, marks+1)
	assert.False(t, ok, "a demoted primary proves nothing")
}

func TestAReplicaThatComesTakesItsShareAndMovesNoOtherKey(t *testing.T) {
	states := []*State{{replica: &replica{number: 7}}, {replica: &replica{number: 8}}, {replica: &replica{number: 9}}}
	best := func(states []*State, slot uint16) (chosen *State) {
		for _, s := range states {
			if s.outweighs(chosen, slot) {
				chosen = s
			}
		}
		return chosen
	}
	shares := map[*State]int{}
	for i := range slotCount {
		before, after := best(states[:2], uint16(i)), best(states, uint16(i))
		require.True(t, after == before || after == states[2])
		shares[after]++
	}
	for _, s := range states {
		assert.InEpsilon(t, slotCount/3, shares[s], 0.05)
	}
}
