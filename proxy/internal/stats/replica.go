package stats

import (
	"cmp"
	"fmt"
	"io"
	"time"
)

// LeftOut is why a replica serves no reads. It is empty if it does.
type LeftOut string

// The causes.
const (
	ReplicaDown        LeftOut = "down"     // there is no connection to it
	ReplicaSilent      LeftOut = "silent"   // it is slow to answer a probe
	ReplicaRefused     LeftOut = "refused"  // it does not let the proxy's user run INFO or READONLY
	ReplicaPromoted    LeftOut = "promoted" // it is a primary
	ReplicaLoading     LeftOut = "loading"  // it is getting or reading a snapshot
	ReplicaUnlinked    LeftOut = "unlinked" // it has lost its primary
	ReplicaForeign     LeftOut = "foreign"  // it follows none of the proxy's primaries
	ReplicaLagging     LeftOut = "lagging"  // it is not proven within the lease
	ReplicaOtherRights LeftOut = "rights"   // no user is known to have the same rights there as on the primary
)

// Replica is the state of one replica.
type Replica struct {
	Node
	Primary string // the address of the one that it follows, or ""
	Lag     time.Duration
	LeftOut LeftOut
	Reads   uint64
	Share   float64 // of the reads of keys that any node has answered
}

// WriteReplicas writes their lines of INFO.
func (s *Snapshot) WriteReplicas(w io.Writer) {
	for i, r := range s.Replicas {
		_, _ = fmt.Fprintf(w, "replica%d:addr=%s,primary=%s,left_out=%s,lag_ms=%d,reads=%d,share=%.3f,tracking_bytes=%d,errors=%d\r\n",
			i, r.Addr, r.Primary, cmp.Or(r.LeftOut, "no"), r.Lag.Milliseconds(), r.Reads, r.Share, r.TrackingBytes, r.Errors)
	}
}
