package gdbtests

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func TestSoakRealProgramsWithRandomProbes(t *testing.T) {
	t.Parallel()
	const probeCount = 1000
	for _, c := range []struct {
		gdbtest.Workload
		modules []string
	}{
		{gdbtest.Workload{
			Program: "sort", Args: []string{"--parallel=1", "-k1,1f", "-k2,2g", "-k3,3h", "-k4,4V"}, Input: gdbtest.Words(1000),
		}, []string{"sort", "libc.so"}},
		{gdbtest.Workload{
			Program: "xz", Args: []string{"-4", "-T1"}, More: []string{"-T3", "--block-size=16KiB"}, Input: gdbtest.Words(2500),
		}, []string{"xz", "liblzma.so", "libc.so"}},
		{gdbtest.BashWorkload(200), []string{"bash", "libc.so"}},
	} {
		t.Run(c.Program, func(t *testing.T) {
			t.Parallel()
			want := c.Output(t)
			hot := gdbtest.WorkingCode(t, c.Workload, c.modules...)
			require.Greater(t, len(hot), probeCount)
			for seed := range uint64(gdbtest.Size(3, 20)) {
				job := c.Launch(t)
				job.Circular(1 << 20)
				job.StartRun(job.Locate(gdbtest.Sample(hot, probeCount, seed)), "R1")
				probes, got := job.Finish()
				require.True(t, got == want, "seed %d changed the output", seed)
				var hits, fired int
				for _, probe := range probes {
					hits, fired = hits+probe.Hits, fired+min(probe.Hits, 1)
				}
				t.Logf("seed %d: %d hits on %d probes, of %d candidates", seed, hits, fired, len(hot))
				require.Greater(t, fired, probeCount*8/10)
			}
		})
	}
}
