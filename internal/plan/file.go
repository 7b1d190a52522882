package plan

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxSize is above what the largest set of definitions takes.
const maxSize = 256 << 20

// signature comes within the first signatureWithin bytes of a plan that Write has made.
var signature = []byte(`"tpserver_plan"`)

const signatureWithin = 64

var errNotPlan = errors.New(`it is not a plan; make one in GDB with "monitor save-plan FILE"`)

// Read reads and checks a plan file.
func Read(path string) (*Plan, error) {
	p, err := read(path)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, withoutPath(err))
	}
	return p, nil
}

func read(path string) (*Plan, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return parse(file)
}

func parse(r io.Reader) (*Plan, error) {
	// Editors and shells on Windows add a byte order mark, or write UTF-16.
	in := bufio.NewReader(transform.NewReader(io.LimitReader(r, maxSize), unicode.BOMOverride(transform.Nop)))
	start, _ := in.Peek(signatureWithin) // an error comes again below
	signed, text := bytes.Contains(start, signature), json.NewDecoder(in)
	var whole json.RawMessage
	var head struct {
		Version int `json:"tpserver_plan"`
	}
	var syntax *json.SyntaxError
	switch err := text.Decode(&whole); {
	case signed && errors.Is(err, io.ErrUnexpectedEOF):
		return nil, errors.New("it is cut short; copy or save it again")
	case errors.As(err, &syntax) && signed:
		return nil, fmt.Errorf("it is damaged at byte %d (%w); copy or save it again", syntax.Offset, err)
	case syntax != nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return nil, errNotPlan
	case err != nil:
		return nil, err
	case json.Unmarshal(whole, &head) != nil || head.Version < 1:
		return nil, errNotPlan
	case head.Version > Version:
		return nil, fmt.Errorf("it has version %d, and this tpserver reads up to %d; use a newer tpserver", head.Version, Version)
	case text.More():
		return nil, errors.New("there is more text after the plan; a file holds one plan")
	}
	p, fields := &Plan{}, json.NewDecoder(bytes.NewReader(whole))
	fields.DisallowUnknownFields()
	err := fields.Decode(p)
	if err == nil {
		err = p.check()
	}
	if err != nil {
		return nil, fmt.Errorf("it is damaged (%w); save it again", err)
	}
	return p, nil
}

// Write stores the plan. It replaces an earlier plan once the new one is whole, and no other file.
func (p *Plan) Write(path string) error {
	if err := p.write(path); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, withoutPath(err))
	}
	return nil
}

func (p *Plan) write(path string) error {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	mode := os.FileMode(0o666)
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() || info.Size() > 0 && !looksLikePlan(path) {
			return errors.New("it exists and is not a plan; remove it or choose another name")
		}
		mode = info.Mode().Perm()
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(p); err != nil {
		return err
	}
	temporary := filepath.Join(filepath.Dir(path), ".tpserver-"+rand.Text())
	err := os.WriteFile(temporary, text.Bytes(), mode)
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary) // the first error is the one to report
	}
	return err
}

// looksLikePlan also holds for a plan that is damaged further on.
func looksLikePlan(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start, _ := io.ReadAll(io.LimitReader(file, signatureWithin))
	return bytes.Contains(start, signature)
}

func withoutPath(err error) error {
	var located *fs.PathError
	if errors.As(err, &located) {
		return located.Err
	}
	return err
}
