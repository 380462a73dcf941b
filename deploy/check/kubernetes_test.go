package check

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

// decode is as strict as the API server: it refuses unknown, repeated and wrongly cased fields.
func decode(document string, into runtime.Object) []error {
	data, err := yaml.YAMLToJSONStrict([]byte(document))
	if err != nil {
		return []error{err}
	}
	errs, err := json.UnmarshalStrict(data, into)
	if err != nil {
		return []error{err}
	}
	return errs
}

func documents(t *testing.T, name string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../kubernetes", name))
	require.NoError(t, err)
	return strings.Split(string(text), "\n---\n")
}

// loadManifest decodes the documents of a file into objects, in order.
func loadManifest(t *testing.T, name string, objects ...runtime.Object) {
	t.Helper()
	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(apps.AddToScheme, core.AddToScheme, policy.AddToScheme)
	require.NoError(t, builder.AddToScheme(scheme))

	all := documents(t, name)
	require.Len(t, all, len(objects))
	for i, object := range objects {
		require.Empty(t, decode(all[i], object))
		kinds, _, err := scheme.ObjectKinds(object)
		require.NoError(t, err)
		assert.Contains(t, kinds, object.GetObjectKind().GroupVersionKind())
	}
}

func variable(c core.Container, name string) string {
	if i := slices.IndexFunc(c.Env, func(v core.EnvVar) bool { return v.Name == name }); i >= 0 {
		return c.Env[i].Value
	}
	return ""
}

func assertConfined(t *testing.T, c core.Container) {
	t.Helper()
	require.NotNil(t, c.SecurityContext)
	assert.Equal(t, new(true), c.SecurityContext.RunAsNonRoot)
	assert.Equal(t, new(true), c.SecurityContext.ReadOnlyRootFilesystem)
	assert.Equal(t, new(false), c.SecurityContext.AllowPrivilegeEscalation)
	assert.Positive(t, c.Resources.Limits.Cpu().MilliValue())

	cache := resource.MustParse(strings.TrimSuffix(variable(c, "NEARCACHE_MAX_MEMORY"), "B"))
	assert.Greater(t, c.Resources.Limits.Memory().Value(), cache.Value()*3/2+40<<20, "room for a full cache")
}

func TestTheServiceManifestFitsTogether(t *testing.T) {
	var (
		deployment apps.Deployment
		service    core.Service
		budget     policy.PodDisruptionBudget
	)
	loadManifest(t, "service.yaml", &deployment, &service, &budget)
	pod := deployment.Spec.Template
	assert.Equal(t, pod.Labels, deployment.Spec.Selector.MatchLabels)
	assert.Equal(t, pod.Labels, service.Spec.Selector)
	assert.Equal(t, pod.Labels, budget.Spec.Selector.MatchLabels)

	proxy := pod.Spec.Containers[0]
	assertConfined(t, proxy)
	ports := map[string]string{}
	for _, port := range proxy.Ports {
		ports[port.Name] = strconv.Itoa(int(port.ContainerPort))
	}
	for _, port := range service.Spec.Ports {
		assert.Contains(t, ports, port.TargetPort.String())
	}
	httpPort := variable(proxy, "NEARCACHE_HTTP_PORT")
	assert.Equal(t, httpPort, pod.Annotations["prometheus.io/port"])
	for path, probe := range map[string]*core.Probe{"/healthz": proxy.LivenessProbe, "/readyz": proxy.ReadinessProbe} {
		assert.Equal(t, path, probe.HTTPGet.Path)
		assert.Equal(t, httpPort, ports[probe.HTTPGet.Port.String()])
	}
}

func TestTheSidecarStaysOnLoopbackAndIsProbedFromInside(t *testing.T) {
	var deployment apps.Deployment
	loadManifest(t, "sidecar.yaml", &deployment)
	pod := deployment.Spec.Template
	assert.Equal(t, pod.Labels, deployment.Spec.Selector.MatchLabels)

	proxy := pod.Spec.InitContainers[0]
	assertConfined(t, proxy)
	assert.Equal(t, new(core.ContainerRestartPolicyAlways), proxy.RestartPolicy)
	assert.Equal(t, "127.0.0.1", variable(proxy, "NEARCACHE_BIND"))
	assert.NotNil(t, proxy.StartupProbe.Exec)
	assert.NotNil(t, proxy.ReadinessProbe.Exec)
}

func TestStrictDecodingCatchesAMisspelledField(t *testing.T) {
	manifest := documents(t, "sidecar.yaml")[0]
	for _, wrong := range []string{"runAsNoRoot", "runasnonroot"} {
		assert.NotEmpty(t, decode(strings.Replace(manifest, "runAsNonRoot", wrong, 1), &apps.Deployment{}), wrong)
	}
}
