package check

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/compose-spec/compose-go/v2/dotenv"
	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/template"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const root = "../.."

func composeFile(t *testing.T) types.ConfigDetails {
	t.Helper()
	dir, err := filepath.Abs(root)
	require.NoError(t, err)
	return types.ConfigDetails{WorkingDir: dir, ConfigFiles: types.ToConfigFiles([]string{filepath.Join(dir, "compose.yaml")})}
}

// loadCompose checks the file against the Compose schema and resolves it as Docker Compose does.
func loadCompose(t *testing.T, env map[string]string, profiles ...string) *types.Project {
	t.Helper()
	details := composeFile(t)
	details.Environment = env
	project, err := loader.LoadWithContext(t.Context(), details, loader.WithProfiles(profiles))
	require.NoError(t, err)
	return project
}

func TestEachProfileAddsItsServices(t *testing.T) {
	assert.ElementsMatch(t, []string{"redis", "nearcache"}, loadCompose(t, nil).ServiceNames())
	assert.ElementsMatch(t, []string{"redis", "nearcache", "test"}, loadCompose(t, nil, "test").ServiceNames())
	assert.ElementsMatch(t, []string{"redis", "nearcache", "prometheus", "grafana"}, loadCompose(t, nil, "monitoring").ServiceNames())
}

func TestServicesStartInTheOrderOfHealth(t *testing.T) {
	services := loadCompose(t, nil, "*").Services
	assert.NotNil(t, services["redis"].HealthCheck)
	assert.Equal(t, types.ServiceConditionHealthy, services["nearcache"].DependsOn["redis"].Condition)
	assert.Equal(t, types.ServiceConditionHealthy, services["test"].DependsOn["nearcache"].Condition)
}

func TestPortsArePublishedOnLoopbackOnly(t *testing.T) {
	var hosts []string
	for _, service := range loadCompose(t, nil, "*").Services {
		for _, port := range service.Ports {
			hosts = append(hosts, port.HostIP)
		}
	}
	require.NotEmpty(t, hosts)
	assert.Subset(t, []string{"127.0.0.1"}, hosts)
}

func TestWhatComposeMountsAndBuildsExists(t *testing.T) {
	for _, service := range loadCompose(t, nil, "*").Services {
		for _, volume := range service.Volumes {
			if volume.Type == types.VolumeTypeBind {
				_, err := os.Stat(volume.Source)
				assert.NoError(t, err)
			}
		}
		if build := service.Build; build != nil {
			dockerfile, err := os.ReadFile(filepath.Join(build.Context, build.Dockerfile))
			require.NoError(t, err)
			if build.Target != "" {
				assert.Contains(t, string(dockerfile), " AS "+build.Target+"\n")
			}
		}
	}
}

func TestTheExampleEnvListsEveryVariableWithItsDefault(t *testing.T) {
	example, err := dotenv.Read(filepath.Join(root, ".env.example"))
	require.NoError(t, err)
	model, err := loader.LoadModelWithContext(t.Context(), composeFile(t), func(o *loader.Options) {
		o.SkipInterpolation, o.SkipValidation = true, true
	})
	require.NoError(t, err)

	defaults := map[string]string{}
	for name, variable := range template.ExtractVariables(model, template.DefaultPattern) {
		defaults[name] = variable.DefaultValue
	}
	assert.Equal(t, defaults, example)
}

func TestVariablesSetTheCacheAndThePublishedPorts(t *testing.T) {
	services := loadCompose(t, map[string]string{
		"CACHE_SIZE": "7", "GLOBAL_EXPIRY": "9", "PROXY_PORT": "7001", "REDIS_PORT": "7002",
	}).Services
	proxy := services["nearcache"]
	assert.Equal(t, "7", *proxy.Environment["NEARCACHE_SIZE"])
	assert.Equal(t, "9", *proxy.Environment["NEARCACHE_TTL"])
	assert.Equal(t, "7001", proxy.Ports[0].Published)
	assert.Equal(t, "7002", services["redis"].Ports[0].Published)
	assert.Equal(t, "redis:6379", *proxy.Environment["NEARCACHE_REDIS"], "ports between containers do not move")
}
