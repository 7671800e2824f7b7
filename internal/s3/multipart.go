package s3

import (
	"cmp"
	"crypto/md5"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const maxParts = 10_000

func (r *request) createUpload() (err error) {
	u := upload{name: r.name}
	if u.metadata, err = metadataOf(r.Header); err != nil {
		return err
	}
	if u.algorithm, err = algorithmNamed(r.Header.Get(checksumAlgorithmField)); err != nil {
		return err
	}
	if u.checksumType, err = u.algorithm.checksumType(r.Header.Get(checksumTypeField)); err != nil {
		return err
	}
	if u, err = r.store.createUpload(u); err != nil {
		return err
	}
	if u.algorithm != "" {
		r.w.Header().Set(checksumAlgorithmField, string(u.algorithm))
		r.w.Header().Set(checksumTypeField, u.checksumType)
	}
	return reply(r, "InitiateMultipartUploadResult", struct{ Bucket, Key, UploadId string }{r.bucket, r.key, u.id})
}

func (r *request) upload() (upload, error) {
	return findUpload(r.store.db, r.name, r.query.Get("uploadId"))
}

func (r *request) putPart() error {
	number, err := r.partNumber()
	if err != nil {
		return err
	}
	u, err := r.upload()
	if err != nil {
		return err
	}
	if _, copying := r.Header[copySource]; copying {
		return r.copyPart(u, number)
	}
	body, err := r.payload()
	if err != nil {
		return err
	}
	if err := body.alsoSum(u.algorithm); err != nil {
		return err
	}
	p, err := r.store.putPart(u, number, body)
	if err != nil {
		return err
	}
	r.acknowledge(p.md5, p.checksum)
	return nil
}

func (r *request) abortUpload() error {
	return r.noContent(r.store.abortUpload(r.name, r.query.Get("uploadId")))
}

// A chosenPart is one that the client wants in its object.
type chosenPart struct {
	PartNumber int
	ETag       string
	Others     []struct {
		XMLName xml.Name
		Value   string `xml:",chardata"`
	} `xml:",any"`
}

func (r *request) completeUpload() error {
	body, err := r.payload()
	if err != nil {
		return err
	}
	// Here a checksum is that of the object, not of the body.
	claimed := body.disown()
	list, err := decode[struct {
		XMLName xml.Name `xml:"CompleteMultipartUpload"`
		Part    []chosenPart
	}](body)
	if err != nil {
		return err
	}
	o, err := r.store.completeUpload(r.name, r.query.Get("uploadId"), conditionsOf(r.Header, ""), func(u upload, have []part) (object, []part, error) {
		parts, err := choose(list.Part, have)
		if err != nil {
			return object{}, nil, err
		}
		o := assemble(u, parts)
		return o, parts, r.checkAssembled(o, parts, claimed)
	})
	if err != nil {
		return err
	}
	return reply(r, "CompleteMultipartUploadResult", struct {
		Location, Bucket, Key, ETag string
		Checksum                    checksum
		ChecksumType                string `xml:",omitempty"`
	}{"http://" + r.Host + r.URL.EscapedPath(), r.bucket, r.key, quoted(o.etag), o.checksum, o.checksum.kind()})
}

// choose finds the parts that a client has listed.
func choose(list []chosenPart, have []part) (parts []part, err error) {
	if len(list) == 0 {
		return nil, malformedXML.errorf("the request lists no part; give each one's PartNumber and ETag")
	}
	for i, chosen := range list {
		if i > 0 && chosen.PartNumber <= list[i-1].PartNumber {
			return nil, invalidPartOrder.errorf("part %d follows part %d; list them in rising order", chosen.PartNumber, list[i-1].PartNumber)
		}
		at, found := slices.BinarySearchFunc(have, chosen.PartNumber, func(p part, n int) int { return cmp.Compare(p.number, n) })
		if !found || strings.Trim(chosen.ETag, `"`) != have[at].md5 {
			return nil, invalidPart.errorf("there is no part %d with the ETag %.80q; upload it again", chosen.PartNumber, chosen.ETag)
		}
		for _, other := range chosen.Others {
			a, isSum := strings.CutPrefix(other.XMLName.Local, "Checksum")
			if isSum && other.Value != "" && checksum(a+":"+other.Value) != have[at].checksum {
				return nil, invalidPart.errorf("part %d does not have that %.80s; upload it again", chosen.PartNumber, other.XMLName.Local)
			}
		}
		parts = append(parts, have[at])
	}
	return parts, nil
}

// assemble describes the object that parts make. It reads none of them.
func assemble(u upload, parts []part) object {
	o := object{name: u.name, content: u.id, metadata: u.metadata, checksum: joinChecksums(parts, u.algorithm, u.checksumType)}
	digests := md5.New()
	for _, p := range parts {
		digest, _ := hex.DecodeString(p.md5)
		digests.Write(digest)
		o.size += p.size
	}
	o.etag = fmt.Sprintf("%x-%d", digests.Sum(nil), len(parts))
	return o
}

func (r *request) checkAssembled(o object, parts []part, claimed checksum) error {
	if size := r.Header.Get("X-Amz-Mp-Object-Size"); size != "" && size != strconv.FormatInt(o.size, 10) {
		return invalidRequest.errorf("the parts have %d bytes, not the %.80s of x-amz-mp-object-size", o.size, size)
	}
	if claimed == "" {
		return nil
	}
	actual := o.checksum
	if a := claimed.algorithm(); actual == "" { // The upload named no algorithm, but its parts may have.
		kind, _ := a.checksumType(r.Header.Get(checksumTypeField))
		actual = joinChecksums(parts, a, kind)
	}
	if claimed != actual && string(claimed)+"-"+strconv.Itoa(len(parts)) != string(actual) {
		return badDigest.errorf("the parts do not have the %s that the request gives; "+
			"name the algorithm when you create the upload, and check the list", claimed.algorithm())
	}
	return nil
}

func (r *request) listParts() error {
	limit, err := r.pageSize("max-parts")
	if err != nil {
		return err
	}
	after, err := r.count("part-number-marker", 0)
	if err != nil {
		return err
	}
	u, err := r.upload()
	if err != nil {
		return err
	}
	parts, err := partsOf(r.store.db, u.id, after, limit+1)
	if err != nil {
		return err
	}
	type listed struct {
		PartNumber   int
		LastModified timestamp
		ETag         string
		Size         int64
		Checksum     checksum
	}
	result := struct {
		Bucket, Key, UploadId, StorageClass              string
		Initiator, Owner                                 owner
		PartNumberMarker, NextPartNumberMarker, MaxParts int
		IsTruncated                                      bool
		ChecksumAlgorithm                                algorithm `xml:",omitempty"`
		ChecksumType                                     string    `xml:",omitempty"`
		Part                                             []listed
	}{
		Bucket: r.bucket, Key: r.key, UploadId: u.id, StorageClass: storageClass, Initiator: theOwner, Owner: theOwner,
		PartNumberMarker: after, NextPartNumberMarker: after, MaxParts: limit, IsTruncated: limit > 0 && len(parts) > limit,
		ChecksumAlgorithm: u.algorithm, ChecksumType: u.checksumType,
	}
	for _, p := range parts[:min(len(parts), limit)] {
		result.Part = append(result.Part, listed{p.number, p.modified, quoted(p.md5), p.size, p.checksum})
		result.NextPartNumberMarker = p.number
	}
	return reply(r, "ListPartsResult", result)
}
