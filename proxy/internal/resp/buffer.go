package resp

const (
	smallBuffer = 4 << 10
	largeBuffer = 64 << 10 // only a frame that does not fit grows a buffer beyond this
)

// Buffer holds bytes that were received and not yet used. It grows only when it is full, and
// shrinks when the traffic does.
type Buffer struct {
	buf        []byte
	start, end int
	filled     bool // the last read left no room, so more is probably waiting
	small      int  // reads in a row that a small buffer would have taken
}

// Unread returns the bytes not yet skipped.
func (b *Buffer) Unread() []byte { return b.buf[b.start:b.end] }

// Skip marks n bytes as used.
func (b *Buffer) Skip(n int) { b.start += n }

// Space returns room to read into, to be followed by Commit. It outdates earlier slices.
func (b *Buffer) Space() []byte {
	unread, size := b.Unread(), len(b.buf)
	switch {
	case size == 0, len(unread) == 0 && (b.small > 16 || size > largeBuffer):
		size = smallBuffer
	case size > largeBuffer && len(unread) < largeBuffer/2:
		size = largeBuffer
	case b.filled && (size < largeBuffer || len(unread) > size/2):
		size *= 2
	}
	if size != len(b.buf) {
		b.buf = make([]byte, size)
		b.start, b.end, b.filled = 0, copy(b.buf, unread), false
	} else if b.start > 0 {
		b.start, b.end = 0, copy(b.buf, unread)
	}
	return b.buf[b.end:]
}

// Commit adds the first n bytes of the last Space.
func (b *Buffer) Commit(n int) {
	b.end += n
	b.filled = b.end == len(b.buf)
	b.small++
	if b.end > smallBuffer/2 {
		b.small = 0
	}
}
