package stats

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestLightTrafficIsCountedInFull(t *testing.T) {
	var h HotKeys
	for _, key := range []string{"a", "b", "a", "a"} {
		require.Equal(t, 1, h.Sample([]byte(key), 1))
	}
	require.Equal(t, []HotKey{{Key: "a", Reads: 3}, {Key: "b", Reads: 1}}, h.Top())
}

func TestAHotKeyIsFoundAmongMillionsInBoundedMemory(t *testing.T) {
	var h HotKeys
	const reads = 4_000_000
	samples := 0
	for i, step := 0, 1; i < reads; i += step {
		key := "hot"
		if i%4 != 0 {
			key = strconv.Itoa(i)
		}
		step = h.Sample([]byte(key), step)
		samples++
	}
	require.Less(t, samples, reads/100)
	require.Len(t, h.index, MaxHotKeys)
	require.Equal(t, "hot", h.Top()[0].Key)
	require.InEpsilon(t, reads/4, h.Top()[0].Reads, 0.4)
}
