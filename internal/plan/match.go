package plan

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/target"
)

// hashPrefix marks the identity of a file that has no build ID.
const hashPrefix = "sha256:"

// identity returns a module's build ID, or else a hash of its file, or else "".
func identity(m target.Module) string {
	if m.BuildID != "" {
		return m.BuildID
	}
	file, err := os.Open(m.File)
	if err != nil {
		return ""
	}
	defer file.Close()
	hash := sha256.New()
	if _, err := io.Copy(hash, file); err != nil {
		return ""
	}
	return fmt.Sprintf("%s%x", hashPrefix, hash.Sum(nil))
}

// Binding is a plan with the places at which its files are loaded at one moment.
type Binding struct {
	plan *Plan
	// modules has an entry for each file, which is nil if that is not loaded.
	modules []*target.Module
}

// Bind finds the plan's files among the loaded modules. The error names each file of which
// another build is loaded instead. The binding is good for the other files even then.
func (p *Plan) Bind(loaded []target.Module) (*Binding, error) {
	b := &Binding{plan: p}
	var refusals []error
	for _, f := range p.Files {
		i := slices.IndexFunc(loaded, f.is)
		if i >= 0 {
			b.modules = append(b.modules, &loaded[i])
			continue
		}
		b.modules = append(b.modules, nil)
		for _, m := range loaded {
			if f.resembles(m) && !slices.ContainsFunc(p.Files, func(other File) bool { return other.is(m) }) {
				refusals = append(refusals, fmt.Errorf("the plan is for another build: it needs %s with build ID %s, but %s has %s; "+
					"use that build, or save the plan again with this one", f.Path, f.BuildID, m.Path, identity(m)))
			}
		}
	}
	return b, errors.Join(refusals...)
}

func (f File) is(m target.Module) bool {
	if strings.HasPrefix(f.BuildID, hashPrefix) { // hashing is for the few that could match
		return f.resembles(m) && identity(m) == f.BuildID
	}
	return m.BuildID == f.BuildID
}

// resembles reports whether a module has the file's role: it is the program, or a library of that name.
func (f File) resembles(m target.Module) bool {
	stem := func(name string) string {
		unversioned, _, _ := strings.Cut(path.Base(name), ".so.")
		return strings.TrimSuffix(unversioned, ".so")
	}
	return f.Main == m.Main && (f.Main || stem(f.Path) == stem(m.Path))
}

// Missing lists the files that are not loaded.
func (b *Binding) Missing() (files []File) {
	for i, m := range b.modules {
		if m == nil {
			files = append(files, b.plan.Files[i])
		}
	}
	return files
}
