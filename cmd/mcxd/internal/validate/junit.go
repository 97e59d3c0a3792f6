package validate

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"os"
	"strings"

	"mcxd/cmd/mcxd/internal/output"
)

type junitSuites struct {
	XMLName xml.Name   `xml:"testsuites"`
	Suite   junitSuite `xml:"testsuite"`
}

type junitSuite struct {
	Name     string      `xml:"name,attr"`
	Tests    int         `xml:"tests,attr"`
	Failures int         `xml:"failures,attr"`
	Cases    []junitCase `xml:"testcase"`
}

type junitCase struct {
	Class   string        `xml:"classname,attr"`
	Name    string        `xml:"name,attr"`
	Failure *junitFailure `xml:"failure"`
	Output  string        `xml:"system-out,omitempty"`
}

type junitFailure struct {
	Message string `xml:"message,attr"`
	Text    string `xml:",chardata"`
}

// Report returns a line for each finding.
func (r Result) Report() output.Table {
	return append(output.Findings(r.File, "error", r.Errors), output.Findings(r.File, "warning", r.Warnings)...)
}

// WriteJUnit writes a report with a test case for each file. It replaces only an
// earlier report, because --junit *.xml would name a document.
func WriteJUnit(path string, results []Result) error {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		if old, _ := os.ReadFile(path); len(old) > 0 && !bytes.Contains(old, []byte("<testsuite")) {
			return fmt.Errorf("--junit would replace %s, which is not a JUnit report: name another file", path)
		}
	}
	suite := junitSuite{Name: "mcxd validate", Tests: len(results)}
	for _, r := range results {
		var report strings.Builder
		if err := r.Report().Write(&report); err != nil {
			return err
		}
		c := junitCase{Class: "mcxd.validate", Name: r.File, Output: report.String()}
		if len(r.Errors) > 0 {
			suite.Failures++
			c.Failure, c.Output = &junitFailure{r.Errors[0].Message, c.Output}, ""
		}
		suite.Cases = append(suite.Cases, c)
	}
	text, err := xml.MarshalIndent(junitSuites{Suite: suite}, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, []byte(xml.Header+string(text)+"\n"), 0o666)
}
