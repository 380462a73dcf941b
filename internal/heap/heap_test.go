package heap

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTheAllowanceForGarbageFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	Pace(64 << 20)
	reaches := func(want uint64) func() bool {
		return func() bool {
			runtime.GC()
			sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(sample)
			return sample[0].Value.Uint64() == want
		}
	}
	large := make([]byte, 128<<20)
	require.Eventually(t, reaches(minPercent), 10*time.Second, time.Millisecond)
	runtime.KeepAlive(large)
	require.Eventually(t, reaches(maxPercent), 10*time.Second, time.Millisecond)
}
