package resp

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var replies = []string{
	"+OK\r\n", "-ERR no\r\n", ":-12\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "$0\r\n\r\n", "$4\r\n\r\n*1\r\n",
	"_\r\n", ",3.14\r\n", "#t\r\n", "(123456789012345678901\r\n", "=7\r\ntxt:abc\r\n", "!3\r\nbad\r\n",
	"*2\r\n*1\r\n:1\r\n$-1\r\n", "%1\r\n+k\r\n~2\r\n:1\r\n:2\r\n", ">2\r\n$10\r\ninvalidate\r\n_\r\n",
	"*2\r\n>1\r\n+m\r\n:1\r\n:2\r\n",
	"|1\r\n+ttl\r\n:3\r\n$1\r\nv\r\n", "*1\r\n|1\r\n+a\r\n+b\r\n:1\r\n", strings.Repeat("*1\r\n", 5000) + ":1\r\n",
}

func scanned(input []byte, cut func() int) ([]string, error) {
	var s Scanner
	return feed(&s.Buffer, s.Next, input, cut)
}

func TestTheScannerFindsTheEndOfEveryKindOfReply(t *testing.T) {
	for _, cut := range append(cuts(1), whole) {
		frames, err := scanned([]byte(strings.Join(replies, "")), cut)
		require.NoError(t, err)
		require.Equal(t, replies, frames)
	}
}

func TestTheScannerRefusesWhatIsNotRESP(t *testing.T) {
	for _, input := range []string{"HTTP/1.1 400\r\n", "$-2\r\n", "*x\r\n\r\n", "$99999999999\r\n", "$1\n\n"} {
		_, err := scanned([]byte(input), whole)
		require.ErrorIs(t, err, ErrMalformed, input)
	}
}

func TestFramesAreReadWithoutBeingDecoded(t *testing.T) {
	frame := []byte("%2\r\n$1\r\na\r\n*2\r\n:7\r\n_\r\n+b\r\n=7\r\ntxt:abc\r\n")
	list := Elements(Field(frame, "a"))
	require.Len(t, list, 2)
	require.Equal(t, int64(7), Int(list[0]))
	require.True(t, IsNull(list[1]))
	require.Equal(t, "abc", string(Text(Field(frame, "b"))))
	require.Nil(t, Field(frame, "c"))
}

func FuzzScanner(f *testing.F) {
	for _, seed := range append(replies[:len(replies)-1:len(replies)-1], "*4294967295\r\n", "$-2\r\n", "+\n", "=1\r\nabc") {
		f.Add([]byte(seed), uint64(0))
	}
	f.Fuzz(func(t *testing.T, input []byte, seed uint64) {
		frames, err := scanned(input, whole)
		require.True(t, strings.HasPrefix(string(input), strings.Join(frames, "")))
		for _, frame := range frames {
			require.LessOrEqual(t, len(Text([]byte(frame))), len(frame))
			for _, element := range Elements([]byte(frame)) {
				require.Contains(t, frame, string(element))
			}
		}
		for _, cut := range cuts(seed) {
			split, splitErr := scanned(input, cut)
			require.Equal(t, frames, split)
			require.Equal(t, err, splitErr)
		}
	})
}
