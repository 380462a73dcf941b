package resp

import "bytes"

// Shape is what must be known of a command, beside its RESP3 reply, to tell its RESP2 reply.
type Shape uint8

// The shapes.
const (
	UnknownShape Shape = iota
	Plain              // a null stands for a string
	NullArrays         // a null stands for an array
	Pairs              // as Plain, and RESP2 has a list of pairs as one flat array
)

// Downgrade returns the RESP2 form of a reply, which is frame itself if the two do not differ.
func Downgrade(frame []byte, shape Shape) []byte {
	if len(frame) == 0 || sameInBoth(frame[0]) {
		return frame
	}
	if frame[0] == '_' && shape != NullArrays {
		return nullString
	}
	return appendDowngraded(make([]byte, 0, len(frame)+len(frame)/4), frame, shape)
}

var nullString = []byte("$-1\r\n")

func sameInBoth(kind byte) bool { return kind == '$' || kind == '+' || kind == ':' || kind == '-' }

// appendDowngraded needs no stack: an aggregate's header and its elements are changed one after another.
func appendDowngraded(out, frame []byte, shape Shape) []byte {
	for at := 0; at < len(frame); {
		rest := frame[at:]
		line := bytes.IndexByte(rest, '\n') + 1
		switch rest[0] {
		case '_':
			if shape == NullArrays {
				out = append(out, "*-1\r\n"...)
			} else {
				out = append(out, nullString...)
			}
		case ',':
			out = AppendBulk(out, rest[1:line-2])
		case '*', '~', '%':
			count, _, _ := length(rest)
			flattens := shape == Pairs && count > 0 && at == 0 && rest[line] == '*'
			if rest[0] == '%' || flattens {
				count *= 2
			}
			if shape != Pairs || at == 0 {
				out = AppendHeader(out, '*', count)
			}
		default:
			line, _, _ = scan(rest, 0, 1)
			out = append(out, rest[:line]...)
		}
		at += line
	}
	return out
}
