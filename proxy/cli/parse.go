package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// A rank says how deliberate a value is. The highest wins.
type rank int

const (
	byDefault rank = iota
	byKubernetes
	byFile
	byPlainVariable
	byOwnVariable
	byFlag
)

// A source is where an option got its value.
type source struct {
	rank  rank
	name  string // the flag or variable as the user wrote it, or the line of the file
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

// A setup is what the flags, the variables and --config ask for. No other file has been read for it yet.
type setup struct {
	settings.Snapshot
	// proxy has the settings that need a restart, as the Server takes them.
	proxy proxy.Config

	sources  map[string]source // by the name of the setting
	warnings []string          // logged at start
}

// parse turns the command line, the environment and the file that they name into settings that fit together.
func parse(args []string, env environment) (*setup, error) {
	s := &setup{sources: map[string]source{}}
	if err := s.readFlags(args); err != nil {
		return nil, err
	}
	for _, o := range s.All() {
		if _, ok := s.sources[o.Name]; !ok {
			s.sources[o.Name] = lookUp(&o, env)
		}
	}
	errs := []error{s.addConfigFile()}
	s.takeURLForHost()
	for _, o := range s.All() {
		errs = append(errs, s.excuse(o.Name, s.apply(&o)))
	}
	s.checkVariables(env)
	if s.Help || s.Version {
		// Whoever has a bad variable needs these most.
		return s, nil
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	if s.Debug && s.sources["log-level"].rank == byDefault {
		s.LogLevel = slog.LevelDebug
	}
	s.proxy = s.fixedConfig()
	if err := s.chooseBackend(); err != nil {
		return nil, err
	}
	s.completeLogin(env)
	return s, s.check()
}

// addConfigFile has the file's values stand in for those that have no stronger source.
func (s *setup) addConfigFile() error {
	err := s.apply(s.Find("config"))
	if err != nil || s.ConfigFile == "" {
		return nil // parse meets the error again
	}
	inFile, err := readConfigFile(s.ConfigFile)
	for name, from := range inFile {
		if from.rank > s.sources[name].rank {
			s.sources[name] = from
		}
	}
	return err
}

// fixedConfig leaves the address of Redis and the login to chooseBackend.
func (s *setup) fixedConfig() proxy.Config {
	c := proxy.DefaultConfig()
	c.Addr, c.UnixSocket = value.Join(s.Bind, s.Port), s.UnixSocket
	if s.HTTPPort != 0 {
		c.HTTPAddr = value.Join(s.Bind, s.HTTPPort)
	}
	c.ClientBufferLimit, c.MaxMemoryClients = s.ClientBufferLimit, s.MaxMemoryClients
	c.RedisTimeout, c.Lease, c.PoolSize, c.Debug = s.RedisTimeout, s.Lease, s.PoolSize, s.Debug
	c.Sentinels, c.SentinelMaster = s.Sentinels, s.SentinelMaster
	c.SentinelUser, c.SentinelPassword = s.SentinelUser, s.SentinelPassword
	c.HashTag, c.ConsulAddr, c.ConsulShards = s.HashTag, s.Consul, s.ConsulShards
	for _, shard := range s.Shards {
		c.Shards = append(c.Shards, proxy.Shard(shard))
	}
	return c
}

// readFlags only collects the texts, because pflag's error for a bad value would quote it, password and all.
func (s *setup) readFlags(args []string) error {
	flags := pflag.NewFlagSet("nearcache", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.SetInterspersed(false)
	for _, o := range s.All() {
		short := o.Short
		for _, name := range o.Names() {
			collect := func(text string) error {
				s.sources[o.Name] = source{byFlag, "--" + name, append(s.sources[o.Name].texts, text)}
				return nil
			}
			if o.Arg == "" {
				flags.BoolFuncP(name, short, o.Help, collect)
			} else {
				flags.FuncP(name, short, o.Help, collect)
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
		return fmt.Errorf("%s%s: unknown flag; %s", dashes, name, settings.Suggest(name, "--"))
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

const ownPrefix = "NEARCACHE_"

func ownVariable(flag string) string {
	return ownPrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// lookUp finds the value of an option that has no flag.
func lookUp(o *settings.Setting, env environment) source {
	best := source{rank: byDefault, name: "--" + o.Name}
	if o.Initial != "" {
		best.texts = []string{o.Initial}
	}
	consider := func(name string, r rank) {
		text, ok := env[name]
		// Compose hands on a variable that is not set as an empty one.
		if !ok || value.Clean(value.Uncomment(text)) == "" && !o.Is(settings.EmptyIsValue) {
			return
		}
		if value.IsServiceLink(text) && strings.HasSuffix(name, "_PORT") {
			if o.Is(settings.OwnPort) {
				return
			}
			r = byKubernetes
		}
		if r > best.rank {
			best = source{r, name, []string{text}}
		}
	}
	if o.Is(settings.Action) {
		return best
	}
	for _, name := range o.Names() {
		consider(ownVariable(name), byOwnVariable)
	}
	if o.Variable != "" {
		consider(o.Variable, byPlainVariable)
	}
	return best
}

func (s *setup) apply(o *settings.Setting) error {
	from := s.sources[o.Name]
	for _, text := range from.texts {
		if o.Arg != "" && !o.Is(settings.Secret) && from.rank == byFlag && strings.HasPrefix(text, "--") && len(text) > 2 {
			return fmt.Errorf("%s: needs a value, but a flag follows it; write %s %s", from.name, from.name, o.Arg)
		}
		doubts, err := o.Take(text, from.name)
		if err != nil {
			return err
		}
		s.warnings = append(s.warnings, doubts...)
	}
	return nil
}

// check refuses settings that are valid alone but not together.
func (s *setup) check() error {
	c := &s.proxy
	errs := []error{s.doubtShardNames()}
	needs := func(name string, isSet bool, other string, otherIsSet bool, example string) {
		if isSet && !otherIsSet {
			errs = append(errs, fmt.Errorf("%s: needs --%s; add --%s %s", s.sources[name].name, other, other, example))
		}
	}
	needs("tls-cert", s.ClientTLS.Cert != "", "tls-key", s.ClientTLS.Key != "", "key.pem")
	needs("tls-key", s.ClientTLS.Key != "", "tls-cert", s.ClientTLS.Cert != "", "cert.pem")
	needs("tls-ca", s.ClientTLS.CA != "", "tls-cert", s.ClientTLS.Cert != "", "cert.pem")
	needs("redis-tls-cert", s.RedisTLS.Cert != "", "redis-tls-key", s.RedisTLS.Key != "", "key.pem")
	needs("redis-tls-key", s.RedisTLS.Key != "", "redis-tls-cert", s.RedisTLS.Cert != "", "cert.pem")
	needs("sentinel", len(c.Sentinels) > 0, "sentinel-master", c.SentinelMaster != "", "mymaster")
	needs("sentinel-master", c.SentinelMaster != "", "sentinel", len(c.Sentinels) > 0, "10.0.0.5:26379")
	needs("consul-shards", c.ConsulShards != "", "consul", c.ConsulAddr != "", "127.0.0.1:8500")
	if s.HTTPPort != 0 && s.HTTPPort == s.Port {
		errs = append(errs, fmt.Errorf("%s %d: Redis clients have that port; choose another, such as 8080", s.sources["http-port"].name, s.Port))
	}
	if s.HealthCheck && s.Port == 0 && s.HTTPPort == 0 {
		errs = append(errs, errors.New("--health-check: cannot know which port --port 0 took; give that port, as in --port 6380"))
	}
	return errors.Join(errs...)
}
