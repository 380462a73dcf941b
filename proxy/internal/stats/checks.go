package stats

import (
	"fmt"
	"io"
	"strings"
)

// WriteChecks writes the lines of INFO by which the cache is tried and checked.
func (s *Snapshot) WriteChecks(w io.Writer) {
	var curve []string
	for _, point := range s.SizeCurve {
		curve = append(curve, fmt.Sprintf("%d=%.2f", point.Size, point.HitRatio))
	}
	_, _ = fmt.Fprintf(w, "caching:%s\r\nstale_hits:%d\r\nshadow_hits:%d\r\nsize_curve:%s\r\nverified:%d\r\nverify_mismatches:%d\r\n",
		s.Caching, s.StaleHits, s.ShadowHits, strings.Join(curve, ","), s.Verified, s.Mismatches)
}
