package backend

import (
	"bytes"
	"math"
	"strconv"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Redis reports an expiry late, so every fill and refill asks how long its key has left. From Redis 7.4 on
// the fields of a hash can expire singly, which PTTL does not show.

// Endless is the life of what does not expire.
const Endless = time.Duration(math.MaxInt64)

// What PTTL and HPTTL answer in place of a time.
const (
	persistent = -1
	absent     = -2
)

// Absent reports whether a reply to PTTL says that the key does not exist.
func Absent(pttl []byte) bool { return resp.Int(pttl) == absent }

// KeyLife reads a reply to PTTL. It returns 0 if that tells nothing.
func KeyLife(pttl []byte, ifAbsent time.Duration) time.Duration {
	if len(pttl) == 0 || pttl[0] != ':' {
		return 0
	}
	switch ms := resp.Int(pttl); {
	case ms == absent:
		return ifAbsent
	case ms == persistent, ms > Endless.Milliseconds():
		return Endless
	default:
		return time.Duration(ms) * time.Millisecond
	}
}

// AskFieldLives returns an HPTTL.
func AskFieldLives(key []byte, fields [][]byte) []byte {
	head := [][]byte{[]byte("HPTTL"), key, []byte("FIELDS"), strconv.AppendInt(nil, int64(len(fields)), 10)}
	return resp.AppendCommand(nil, append(head, fields...)...)
}

// FieldLife reads a reply to HPTTL, and returns the shortest life in it, or 0 if it tells nothing.
func FieldLife(hpttl []byte, ifAbsent time.Duration) time.Duration {
	lives := resp.Elements(hpttl)
	if lives == nil {
		return 0
	}
	life := Endless
	for _, left := range lives {
		life = min(life, KeyLife(left, ifAbsent))
	}
	return life
}

// AskEncoding returns an OBJECT ENCODING, which for most hashes shows that no field expires.
func AskEncoding(key []byte) []byte {
	return resp.AppendCommand(nil, []byte("OBJECT"), []byte("ENCODING"), key)
}

// FieldsMayExpire reads a reply to AskEncoding.
func FieldsMayExpire(encoding []byte) bool {
	text := string(resp.Text(encoding))
	return resp.IsError(encoding) || text == "hashtable" || text == "listpackex"
}

// FieldsIn returns copies of the names that the reply to a read of a whole hash shows, or nil if it shows none.
func FieldsIn(reply []byte, read command.Fields) (names [][]byte) {
	if read != command.FieldNames && read != command.FieldPairs {
		return nil
	}
	for i, element := range resp.Elements(reply) {
		if read == command.FieldNames || i%2 == 0 {
			names = append(names, bytes.Clone(resp.Text(element)))
		}
	}
	return names
}
