package sentinel

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

var (
	start      = time.Unix(1_000_000, 0)
	old, young = claim{"old:1", 4}, claim{"young:1", 5}
)

// following returns the views of Sentinels with these claims, of which the first is adopted.
func following(claims ...claim) *views {
	v := newViews(len(claims), start)
	for i, c := range claims {
		v.record(report{i, c})
	}
	v.adopt(claims[0])
	return v
}

// stays reports whether v stays with its primary now, and also much later.
func stays(v *views) bool {
	return v.next(start) == claim{} && v.next(start.Add(time.Hour)) == claim{}
}

func TestTheFirstChoiceWaitsBrieflyForSlowSentinels(t *testing.T) {
	v := newViews(3, start)
	v.record(report{0, old})
	v.record(report{1, claim{}})
	assert.Zero(t, v.next(start))
	assert.Equal(t, old, v.next(start.Add(firstWait)))
	v.record(report{2, young})
	assert.Equal(t, young, v.next(start))
}

func TestOneHigherEpochOutweighsAnyNumberOfLowerOnes(t *testing.T) {
	v := following(old, old, old)
	v.record(report{2, young})
	assert.Equal(t, young, v.next(start))
}

func TestASentinelThatLagsIsNotBelievedEvenWhenItIsTheLastOneLeft(t *testing.T) {
	v := following(young, old)
	v.record(report{0, claim{}})
	assert.True(t, stays(v))
}

func TestASentinelTwoFailoversBehindIsNotBelievedWhenItGainsOne(t *testing.T) {
	v := following(claim{"old:1", 6}, old)
	v.record(report{1, old})
	v.record(report{0, claim{}})
	v.record(report{1, young})
	assert.True(t, stays(v))
}

func TestAFailoverThereAndBackRaisesTheEpochToBeat(t *testing.T) {
	v := following(old, old)
	v.record(report{0, claim{"old:1", 6}})
	v.record(report{1, young})
	assert.True(t, stays(v))
}

func TestSentinelsThatWereSetUpAnewAreBelievedAfterAWait(t *testing.T) {
	v, anew := following(young, young), claim{"other:1", 0}
	v.record(report{0, anew})
	assert.True(t, stays(v), "the other Sentinel still upholds the primary")
	v.record(report{1, anew})
	assert.Zero(t, v.next(start))
	assert.Equal(t, anew, v.next(start.Add(resetWait)))
}

func TestASentinelThatRestartsFromAnOldFileHasTimeToCatchUp(t *testing.T) {
	v := following(young)
	for _, now := range []time.Time{start, start.Add(time.Hour)} {
		v.record(report{0, old})
		assert.Zero(t, v.next(now))
		v.record(report{0, young})
		assert.Zero(t, v.next(now.Add(resetWait)))
	}
}
