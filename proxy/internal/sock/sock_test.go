package sock

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func pair(t *testing.T) (ours *Conn, peer net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { _ = listener.Close() }()
	peer, err = net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	accepted, err := listener.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = peer.Close(), accepted.Close() })
	ours, err = New(accepted)
	require.NoError(t, err)
	return ours, peer
}

// moreThanFits is larger than the kernel's buffers for a connection.
func moreThanFits() []byte {
	data := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestBytesPassWholeInBothDirectionsAndEndWithEOF(t *testing.T) {
	ours, peer := pair(t)
	data := moreThanFits()
	taken := ours.TryWrite(data)
	require.Positive(t, taken)
	require.Less(t, taken, len(data))

	go func() {
		_, _ = io.Copy(peer, peer)
		_ = peer.Close()
	}()
	go func() {
		n, err := ours.Write(data[taken:])
		assert.NoError(t, err)
		assert.Equal(t, len(data)-taken, n)
		assert.NoError(t, ours.CloseWrite())
	}()
	echoed, err := io.ReadAll(ours)
	require.NoError(t, err)
	require.True(t, bytes.Equal(data, echoed))
}

func TestDeadlinesApplyAndAWriteTellsHowFarItGot(t *testing.T) {
	ours, peer := pair(t)
	data := moreThanFits()
	taken := ours.TryWrite(data[:1])
	require.NoError(t, ours.SetDeadline(time.Now().Add(50*time.Millisecond)))
	n, err := ours.Write(data[taken:])
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	_, err = ours.Read(make([]byte, 1))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)

	require.NoError(t, ours.CloseWrite())
	got, err := io.ReadAll(peer)
	require.NoError(t, err)
	require.True(t, bytes.Equal(data[:taken+n], got))
}

func TestAPeerThatIsGoneIsAnError(t *testing.T) {
	ours, peer := pair(t)
	require.NoError(t, peer.Close())
	_, err := ours.Write(moreThanFits())
	require.Error(t, err)
	require.Zero(t, ours.TryWrite([]byte("x")))

	require.NoError(t, ours.Close())
	_, err = ours.Read(make([]byte, 1))
	require.ErrorIs(t, err, net.ErrClosed)
	require.ErrorIs(t, ours.CloseWrite(), net.ErrClosed)
}
