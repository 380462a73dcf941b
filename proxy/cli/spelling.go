package cli

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

var (
	meantForUs = regexp.MustCompile(`(?i)^\W*near[_-]?cache[_.-]`)
	// notASetting matches what Kubernetes sets for a service whose name begins with nearcache, and what
	// an install script is apt to set.
	notASetting = regexp.MustCompile(`_SERVICE_(HOST|PORT(_\w+)?)$|_PORT_\d+_(TCP|UDP|SCTP)(_\w+)?$|^NEARCACHE_VERSION$`)
)

// checkVariables warns of each variable that looks like ours and is not. It cannot be an error, as
// other programs may use the prefix too.
func (s *setup) checkVariables(env environment) {
	var known []string
	for _, o := range s.All() {
		if !o.Is(settings.Action) {
			for _, name := range o.Names() {
				known = append(known, ownVariable(name))
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(env)) {
		injected := notASetting.MatchString(name) || strings.HasSuffix(name, "_PORT") && value.IsServiceLink(env[name])
		if meantForUs.MatchString(name) && !injected && name != overridesVariable && !slices.Contains(known, name) {
			nearest, _ := value.Nearest(strings.ToUpper(name), known)
			s.warn("%s is not a setting, and is ignored; the nearest one is %s", name, nearest)
		}
	}
}
