package batch

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A fill that shows fields of a hash also asks how long they have left. What that costs Redis must follow
// the size of the reply, not that of the hash.

// maxCountedFields is the most fields that are listed for the sake of a reply that only counts them.
const maxCountedFields = 128

// fieldsMatter reports whether o's reply can change, unreported, when a field expires.
func (b *Batch) fieldsMatter(o *Op) bool { return o.Spec.Fields.Matter(b.tracks(o.query.Key)) }

// askFieldLives adds one command before the read: for the fields that it names, or else for the key's encoding.
func (r *nodeRequest) askFieldLives(o *Op) {
	if o.Spec.Fields == command.NamedFields {
		r.AddOwn(backend.AskFieldLives(o.query.Key, command.Parse(o.raw, nil)[2:]))
	} else {
		r.AddOwn(backend.AskEncoding(o.query.Key))
	}
}

// fieldLife returns how long the reply to o stays true, as far as fields go. That may take further round trips.
func (b *Batch) fieldLife(o *Op) time.Duration {
	answer, ifAbsent := o.request.Reply(o.at+1), backend.Endless
	if o.Spec.Fields != command.NamedFields {
		if !backend.FieldsMayExpire(answer) {
			return backend.Endless
		}
		ifAbsent = 0 // it has expired since the read, though Redis may not have reported that
		if !resp.IsError(answer) {
			answer = b.askWholeHash(o)
		}
	}
	if resp.HasCode(answer, "WRONGTYPE") { // a set has the same encoding
		return backend.Endless
	}
	if resp.HasCode(answer, "NOPERM", "ERR unknown") {
		b.sender.Identity.NoteRefusedFieldLives(b.now)
	}
	return backend.FieldLife(answer, ifAbsent)
}

// askWholeHash returns Redis's reply to an HPTTL of the fields on which o's reply rests, or an error, or nil.
func (b *Batch) askWholeHash(o *Op) []byte {
	key, read := o.query.Key, o.Spec.Fields
	ask := func(args ...[]byte) []byte { return o.request.lane.Do(resp.AppendCommand(nil, args...), 1).Reply(0) }
	var listed []byte
	switch {
	case !b.shared.Cache.Fits(len(o.reply)), read == command.FieldCount && read.Count(o.reply) > maxCountedFields:
		return nil
	case read == command.FieldNames, read == command.FieldPairs:
		return b.askLivesOf(o, backend.FieldsIn(o.reply, read))
	case read == command.AnyField: // the key lasts at least as long as any one of them
		listed = ask([]byte("HRANDFIELD"), key, []byte("1"))
	default:
		listed = ask([]byte("HKEYS"), key)
	}
	fields := backend.FieldsIn(listed, command.FieldNames)
	switch {
	case resp.IsError(listed):
		return listed
	case read != command.AnyField && len(fields) != read.Count(o.reply): // one has expired since
		return nil
	}
	return b.askLivesOf(o, fields)
}

func (b *Batch) askLivesOf(o *Op, fields [][]byte) []byte {
	if len(fields) == 0 {
		return nil
	}
	return o.request.lane.Do(backend.AskFieldLives(o.query.Key, fields), 1).Reply(0)
}
