package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// A rank says how deliberate a value is. The highest wins.
type rank int

const (
	byDefault rank = iota
	byKubernetes
	byPlainVariable
	byOwnVariable
	byFlag
)

// A source is where an option got its value.
type source struct {
	rank  rank
	name  string // the flag or variable, as the user wrote it
	texts []string
}

// flagName is the part of an unknown flag that can be shown: a value may be stuck to it.
var flagName = regexp.MustCompile(`^[\w-]*`)

// environment holds the variables by name.
type environment map[string]string

func readEnvironment() environment {
	env := environment{}
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		env[name] = os.Getenv(name)
	}
	return env
}

// parse turns the command line and the environment into settings that fit together.
func parse(args []string, env environment) (*settings, error) {
	s := &settings{proxy: proxy.DefaultConfig(), sources: map[string]source{}}
	var options []option
	for _, g := range s.groups() {
		options = append(options, g.options...)
	}
	if err := s.readFlags(options, args); err != nil {
		return nil, err
	}
	for _, o := range options {
		if _, ok := s.sources[o.name]; !ok {
			s.sources[o.name] = o.lookUp(env)
		}
	}
	s.takeURLForHost()
	var errs []error
	for _, o := range options {
		errs = append(errs, s.excuse(o.name, o.apply(s.sources[o.name])))
		s.doubtUnit(&o, s.sources[o.name])
	}
	s.checkVariables(options, env)
	if s.help || s.version {
		// Whoever has a bad variable needs these most.
		return s, nil
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	s.proxy.Addr = value.Join(s.bind, s.port)
	if s.httpPort != 0 {
		s.proxy.HTTPAddr = value.Join(s.bind, s.httpPort)
	}
	if err := s.chooseBackend(); err != nil {
		return nil, err
	}
	s.completeLogin(env)
	return s, s.check()
}

// readFlags only collects the texts, because pflag's error for a bad value would quote it, password and all.
func (s *settings) readFlags(options []option, args []string) error {
	flags := pflag.NewFlagSet("nearcache", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.SetInterspersed(false)
	for _, o := range options {
		short := o.short
		for _, name := range o.names() {
			collect := func(text string) error {
				s.sources[o.name] = source{byFlag, "--" + name, append(s.sources[o.name].texts, text)}
				return nil
			}
			if o.arg == "" {
				flags.BoolFuncP(name, short, o.help, collect)
			} else {
				flags.FuncP(name, short, o.help, collect)
			}
			short = ""
		}
	}
	err := flags.Parse(args)
	if err == nil && flags.NArg() == 0 {
		return nil
	}

	for _, arg := range args {
		name, _, _ := strings.Cut(arg, "=")
		if strings.HasPrefix(name, "-") && flags.Lookup(name[1:]) != nil {
			return fmt.Errorf("%s: a long flag takes two dashes; write -%s", name, name)
		}
	}
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		dashes := "--"
		if unknown.GetSpecifiedShortnames() != "" {
			dashes = "-"
		}
		name := flagName.FindString(unknown.GetSpecifiedName())
		if flags.Lookup(name) != nil {
			return fmt.Errorf("--%s: the value is run together with the flag; write --%s=VALUE", name, name)
		}
		return fmt.Errorf("%s%s: unknown flag; %s", dashes, name, suggestFlag(name, options))
	}
	if missing, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		return fmt.Errorf("--%s: needs a value; see nearcache --help", missing.GetFlag().Name)
	}
	if err != nil {
		return errors.New("an argument starts with --- or --=; write --flag or --flag=VALUE")
	}
	// It is named by its place, as it may be a URL or the second word of a password.
	return fmt.Errorf("argument %d belongs to no flag; write values as in --redis host:6379, and switches as --debug or --debug=false",
		len(args)-flags.NArg()+1)
}

func (o *option) names() []string {
	if o.alias == "" {
		return []string{o.name}
	}
	return []string{o.name, o.alias}
}

func ownVariable(flag string) string {
	return "NEARCACHE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// lookUp finds the value of an option that has no flag.
func (o *option) lookUp(env environment) source {
	best := source{rank: byDefault, name: "--" + o.name}
	if o.initial != "" {
		best.texts = []string{o.initial}
	}
	consider := func(name string, r rank) {
		text, ok := env[name]
		// Compose hands on a variable that is not set as an empty one.
		if !ok || value.Clean(value.Uncomment(text)) == "" && !o.is(emptyIsValue) {
			return
		}
		if isServiceLink(text) && strings.HasSuffix(name, "_PORT") {
			if o.is(ownPort) {
				return
			}
			r = byKubernetes
		}
		if r > best.rank {
			best = source{r, name, []string{text}}
		}
	}
	if o.is(action) {
		return best
	}
	for _, name := range o.names() {
		consider(ownVariable(name), byOwnVariable)
	}
	if o.variable != "" {
		consider(o.variable, byPlainVariable)
	}
	return best
}

// isServiceLink recognises the <SERVICE>_PORT=tcp://10.0.0.5:6379 that Kubernetes gives a pod for each
// service of its namespace.
func isServiceLink(text string) bool {
	scheme, _, ok := strings.Cut(strings.ToLower(value.Clean(text)), "://")
	return ok && (scheme == "tcp" || scheme == "udp" || scheme == "sctp")
}

func (o *option) apply(from source) error {
	for _, text := range from.texts {
		items := []string{value.Clean(value.Uncomment(value.Trim(text)))}
		switch {
		case o.is(secret):
			items = []string{strings.TrimRight(text, "\r\n")}
		case o.split != nil:
			items = o.split(items[0])
		}
		for _, item := range items {
			err := o.set(item)
			if o.arg != "" && !o.is(secret) && from.rank == byFlag && strings.HasPrefix(item, "--") && len(item) > 2 {
				return fmt.Errorf("%s: needs a value, but a flag follows it; write %s %s", from.name, from.name, o.arg)
			}
			if err == nil {
				continue
			}
			subject := from.name
			// These characters mark a URL or a connection string, which may hold a password.
			if item == "" || !o.is(secret|mayHoldSecret) && !strings.ContainsAny(text, "@/=") {
				subject += fmt.Sprintf(" %q", item)
			}
			if from.rank != byFlag {
				subject += " (--" + o.name + ")"
			}
			return fmt.Errorf("%s: %w; write %s", subject, err, cmp.Or(o.example, "true or false"))
		}
	}
	return nil
}

// check refuses settings that are valid alone but not together.
func (s *settings) check() error {
	c := &s.proxy
	errs := []error{s.doubtShardNames()}
	needs := func(name string, isSet bool, other string, otherIsSet bool, example string) {
		if isSet && !otherIsSet {
			errs = append(errs, fmt.Errorf("%s: needs --%s; add --%s %s", s.sources[name].name, other, other, example))
		}
	}
	needs("tls-cert", s.clientTLS.Cert != "", "tls-key", s.clientTLS.Key != "", "key.pem")
	needs("tls-key", s.clientTLS.Key != "", "tls-cert", s.clientTLS.Cert != "", "cert.pem")
	needs("tls-ca", s.clientTLS.CA != "", "tls-cert", s.clientTLS.Cert != "", "cert.pem")
	needs("redis-tls-cert", s.redisTLS.Cert != "", "redis-tls-key", s.redisTLS.Key != "", "key.pem")
	needs("redis-tls-key", s.redisTLS.Key != "", "redis-tls-cert", s.redisTLS.Cert != "", "cert.pem")
	needs("sentinel", len(c.Sentinels) > 0, "sentinel-master", c.SentinelMaster != "", "mymaster")
	needs("sentinel-master", c.SentinelMaster != "", "sentinel", len(c.Sentinels) > 0, "10.0.0.5:26379")
	needs("consul-shards", c.ConsulShards != "", "consul", c.ConsulAddr != "", "127.0.0.1:8500")
	if s.httpPort != 0 && s.httpPort == s.port {
		errs = append(errs, fmt.Errorf("%s %d: Redis clients have that port; choose another, such as 8080", s.sources["http-port"].name, s.port))
	}
	if s.healthCheck && s.port == 0 && s.httpPort == 0 {
		errs = append(errs, errors.New("--health-check: cannot know which port --port 0 took; give that port, as in --port 6380"))
	}
	return errors.Join(errs...)
}
