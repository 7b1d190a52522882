package dump

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// sample was streamed from examples/orders.c, in version 1 of the format. It must stay readable.
const sample = "../tracefile/testdata/version1.tf"

func sampleBytes(t require.TestingT) []byte {
	data, err := os.ReadFile(sample)
	require.NoError(t, err)
	return data
}

func writeTrace(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "run.tf")
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

func TestCutFileGivesItsWholeFramesAndAWarning(t *testing.T) {
	data, whole := sampleBytes(t), dump(t, "json", sample)
	require.Empty(t, whole.warnings)
	cut := dump(t, "json", writeTrace(t, data[:len(data)-10]))
	require.Equal(t, strings.Count(whole.out, "\n")-1, strings.Count(cut.out, "\n"))
	require.True(t, strings.HasPrefix(whole.out, cut.out))
	require.Contains(t, cut.warnings, "cut short")
}

func TestDamagedFrameEndsTheOutputWithAnError(t *testing.T) {
	data := sampleBytes(t)
	data[bytes.LastIndex(data, []byte("V\x01\x00\x00\x7f"))] = '?'
	r := try(t, Options{Paths: []string{writeTrace(t, data)}, Format: "perfetto"})
	require.ErrorContains(t, r.err, "damaged")
	require.Contains(t, r.out, `"frame":1`)
	require.True(t, strings.HasSuffix(r.out, "]}\n"), "the JSON is complete")
}

// lockedText is output that a test reads while Run writes it.
type lockedText struct {
	sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(p)
}

func (l *lockedText) await(t *testing.T, text string) {
	gdbtest.Await(t, text, func() bool {
		l.Lock()
		defer l.Unlock()
		return strings.Contains(l.text.String(), text)
	})
}

func TestFollowWaitsForAFileThatIsBeingCopied(t *testing.T) {
	for _, interrupted := range []bool{false, true} {
		data, path := sampleBytes(t), filepath.Join(t.TempDir(), "run.tf")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var out, warnings lockedText
		done := make(chan error)
		go func() {
			done <- Run(ctx, Options{Paths: []string{path}, Format: "text", Follow: true}, &out, &warnings)
		}()
		warnings.await(t, "waiting for it")

		file, err := os.Create(path)
		require.NoError(t, err)
		defer file.Close()
		_, err = file.Write(data[:len(data)-10])
		require.NoError(t, err)
		out.await(t, "frame 1 ")
		if interrupted {
			cancel()
		} else {
			_, err = file.Write(data[len(data)-10:])
		}
		require.NoError(t, errors.Join(err, <-done))
		require.Equal(t, !interrupted, dump(t, "text", sample).out == out.text.String())
	}
}

func TestFullOutputIsAnError(t *testing.T) {
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	require.NoError(t, err)
	defer full.Close()
	require.ErrorContains(t, Run(t.Context(), Options{Paths: []string{sample}, Format: "text"}, full, full), "no space left")
}

func TestSampleOpensInDumpAndInGDB(t *testing.T) {
	r := dump(t, "json", sample)
	require.Equal(t, []string{"244225930", "321314666", "369281097"}, r.member(t, "time"))
	require.Equal(t, []string{"2111", "2111", "2111"}, r.member(t, "tid"))
	require.Equal(t, []string{"1", "1", "1"}, r.member(t, "cpu"))
	require.Equal(t, `"0x401700"`, r.member(t, "pc")[1])
	require.Equal(t, `{"$late":2}`, r.member(t, "values")[1])
	require.Contains(t, r.member(t, "registers")[1], `"rsi":"0x1388"`)
	require.Contains(t, r.member(t, "memory")[1], `{"address":"0x4a62d0","bytes":"dfe185ae00000000"}`)
	require.Contains(t, dump(t, "gdb", sample).out, "orders at 0x400000, build ID 2733a25610505fb87f3b2f36f7284279dd608721\n")

	g := gdbtest.StartGDB(t, "")
	g.Do("set breakpoint pending on\ntarget tfile " + sample + "\ntfind 1")
	for expression, want := range map[string]int64{
		"$frame_time": 2836945821571, "$frame_tid": 2111, "$frame_cpu": 1, "$rip": 0x401700,
		"$late": 2, "$rsi": 5000, "*(long *) 0x4a62d0": 2928009695,
	} {
		require.Equal(t, want, g.Int(expression), expression)
	}
}

// FuzzDump has a program, so that what a file says the user typed is compiled and evaluated.
func FuzzDump(f *testing.F) {
	data := sampleBytes(f)
	header, frames, _ := bytes.Cut(data, []byte("\n\n"))
	header = regexp.MustCompile(`\n(tdesc ([ \n]|<[^!]|<!--.* module )|tp Z.*cmd|tsv ).*`).ReplaceAll(header, nil)
	for _, item := range []string{"*(struct order *) $rdi", "first.name[$esi - 1]@2, $locals", "$bt, $args", "(int) second.next->balance / 0"} {
		f.Add(append(slices.Clone(header), "\n\n"...), "collect "+item, frames)
	}
	program := gdbtest.Compile(f, "testdata/values.c", "-static", "-Wl,--build-id=none")
	path := filepath.Join(f.TempDir(), "run.tf")
	f.Fuzz(func(t *testing.T, header []byte, action string, frames []byte) {
		module := "\ntdesc <!-- tpserver module bias=0 start=0 end=0 main=true build-id= path=/values -->"
		typed := fmt.Appendf(nil, "%s\ntp Z1:401700:cmd:0:0:%x\n\n", module, action)
		require.NoError(t, os.WriteFile(path, slices.Concat(bytes.TrimRight(header, "\n"), typed, frames), 0o600))
		for _, format := range []string{"text", "json", "perfetto"} {
			r := try(t, Options{Paths: []string{path}, Programs: []string{program}, Format: format})
			require.NotRegexp(t, `[\x00-\x09\x0b-\x1f\x7f-\x9f]`, r.out+r.warnings+fmt.Sprint(r.err))
			switch {
			case format == "json":
				r.member(t, "frame")
			case format == "perfetto" && r.out != "":
				require.True(t, json.Valid([]byte(r.out)), r.out)
			}
		}
	})
}
