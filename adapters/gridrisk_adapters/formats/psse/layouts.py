"""The order of the sections and fields in each version of RAW, up to the last field that is read."""

import re

OLDEST_VERSION = 23
LAST_WITHOUT_TRANSFORMERS = 26
"""Up to this version, a transformer is a branch with a ratio."""
FIRST_WITH_TRANSFORMERS = 29
"""The layouts of the two versions before it are not known."""
NEWEST_VERSION = 36
RATING_COUNT = 12
BLOCK_COUNT = 8

_RATES = " ".join(f"rate{number}" for number in range(1, RATING_COUNT + 1))
_LOAD = "ibus loadid stat area zone pl ql ip iq yp yq"
_MACHINE = "mbase zr zx rt xt gtap stat rmpct pt pb"
_CONTROL = "rma# rmi# vma# vmi# ntp# tab#"
_WINDING_RATES = _RATES.replace("rate", "wdg#rate")
_BLOCKS = " ".join(f"n{block} b{block}" for block in range(1, BLOCK_COUNT + 1))
_BLOCKS_WITH_STATUS = " ".join(f"s{block} n{block} b{block}" for block in range(1, BLOCK_COUNT + 1))
_CONVERTER = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# smax# imax# pwf# maxq# minq#"
_FACTS = "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx"
_INDUCTION = "tc bc mbase ratekv pcode pset hconst aconst bconst dconst econst ra xa xm r1 x1"

# For each kind of line, the fields from each version on. A # stands for a winding's or a converter's mark.
_FIELDS = {
    "caseid": {23: "ic sbase rev xfrrat nxfrat"},
    "bus": {
        23: "ibus ide pl ql gl bl area vm va name baskv zone",
        24: "ibus name baskv ide gl bl area zone vm va",
        31: "ibus name baskv ide area zone owner vm va nvhi nvlo",
    },
    "load": {23: _LOAD, 34: f"{_LOAD} owner scale intrpt dgenp dgenq dgenm"},
    "fixshunt": {23: "ibus shntid stat gl bl"},
    "generator": {
        23: f"ibus machid pg qg qt qb vs ireg {_MACHINE}",
        35: f"ibus machid pg qg qt qb vs ireg nreg {_MACHINE}",
    },
    "swdratset": {29: f"rsetnam desc {_RATES}"},
    "adjustment": {23: "ibus jbus ckt cont1 rma1 rmi1 vma1 vmi1 step1 tab1 cntrl"},
    "acline": {
        23: "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 ratio angle gi bi gj bj stat",
        29: "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 gi bi gj bj stat",
        34: f"ibus jbus ckt rpu xpu bpu name {_RATES} gi bi gj bj stat",
        36: f"ibus jbus ckt rpu xpu bpu name {_RATES} gi bi gj bj stat bp met len",
    },
    "sysswd": {
        29: f"ibus jbus ckt xpu {_RATES} stat nstat met stype name",
        36: "ibus jbus ckt xpu rsetnam stat nstat met stype name",
    },
    "transformer": {
        29: "ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat",
        34: "ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat o1 f1 o2 f2 o3 f3 o4 f4 vecgrp zcod",
    },
    "impedances": {29: "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar"},
    "winding": {
        29: f"windv# nomv# ang# wdg#rate1 wdg#rate2 wdg#rate3 cod# cont# {_CONTROL}",
        34: f"windv# nomv# ang# {_WINDING_RATES} cod# cont# {_CONTROL}",
        35: f"windv# nomv# ang# {_WINDING_RATES} cod# cont# node# {_CONTROL}",
    },
    "twotermdc": {23: "name mdc rdc setvl vschd vcmod rcomp"},
    "line converter": {23: "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap#"},
    "vscdc": {29: "name mdc rdc"},
    "voltage converter": {29: f"{_CONVERTER} vsreg# rmpct#", 35: f"{_CONVERTER} vsreg# nreg# rmpct#"},
    "ntermdc": {23: "name nconv ndcbs ndcln mdc vconv vcmod vconvn"},
    "ntermdcconv": {23: "ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl dcpf marg cnvcod"},
    "ntermdcbus": {23: "idc ib area zone dcname idc2 rgrnd"},
    "ntermdclink": {23: "idc jdc dcckt rdc", 31: "idc jdc dcckt met rdc"},
    "msline": {
        23: "ibus jbus mslid dum1 dum2 dum3 dum4 dum5 dum6 dum7 dum8 dum9",
        31: "ibus jbus mslid met dum1 dum2 dum3 dum4 dum5 dum6 dum7 dum8 dum9",
    },
    "facts": {
        23: f"{_FACTS} owner set1 set2",
        29: f"{_FACTS} rmpct owner set1 set2",
        31: f"{_FACTS} rmpct owner set1 set2 vsref fcreg",
        35: f"{_FACTS} rmpct owner set1 set2 vsref fcreg nreg",
    },
    "swshunt": {
        23: f"ibus modsw vswhi vswlo swreg binit {_BLOCKS}",
        29: f"ibus modsw vswhi vswlo swreg rmidnt binit {_BLOCKS}",
        30: f"ibus modsw vswhi vswlo swreg rmpct rmidnt binit {_BLOCKS}",
        32: f"ibus modsw adjm stat vswhi vswlo swreg rmpct rmidnt binit {_BLOCKS}",
        35: f"ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit {_BLOCKS_WITH_STATUS}",
    },
    "indmach": {
        29: f"ibus imid stat sc dc area zone owner {_INDUCTION}",
        36: f"ibus imid stat sc dc area zone owner name {_INDUCTION}",
    },
    "sub": {29: "isub name lati long"},
    "subnode": {29: "inode name ibus stat vm va"},
    "subswd": {
        29: "inode jnode swdid name type stat nstat xpu rate1 rate2 rate3",
        36: "inode jnode swdid name type stat nstat xpu rsetnam",
    },
}

_LATER = "area twotermdc vscdc impcor ntermdc msline zone iatrans owner facts swshunt gne indmach"
_OLDEST = "generator acline adjustment area twotermdc swshunt impcor ntermdc msline zone iatrans owner facts"
_SECTIONS = {
    23: f"bus {_OLDEST}",
    24: f"bus load {_OLDEST}",
    29: "bus load generator acline transformer area twotermdc vscdc swshunt impcor ntermdc msline "
    "zone iatrans owner facts",
    31: f"bus load fixshunt generator acline transformer {_LATER}",
    34: f"bus load fixshunt generator acline sysswd transformer {_LATER} sub",
    36: f"bus load fixshunt voltagedroop generator swdratset acline sysswd transformer {_LATER} "
    "loadtype interface sub",
}

# How the comment after a section's closing 0 names it. The first match counts.
_TITLES = {
    "loadtype": "LOAD TYPE",
    "swdratset": "SWITCHING DEVICE RATING",
    "voltagedroop": "VOLTAGE DROOP",
    "sysswd": "SYSTEM SWITCHING",
    "fixshunt": "FIXED (BUS )?SHUNT",
    "swshunt": "SWITCHED SHUNT",
    "impcor": "(TRANSFORMER )?IMPEDANCE CORR",
    "bus": "BUS",
    "load": "LOAD",
    "generator": "GENERATOR",
    "acline": "(NON.?TRANSFORMER )?BRANCH",
    "adjustment": "TRANSFORMER ADJ",
    "transformer": "TRANSFORMER( BRANCH)? DATA",
    "area": "AREA",
    "twotermdc": "TWO.?TERMINAL",
    "vscdc": "VSC|VOLTAGE SOURCE",
    "ntermdc": "MULTI.?TERMINAL",
    "msline": "MULTI.?SECTION",
    "zone": "ZONE",
    "iatrans": "INTER.?AREA",
    "owner": "OWNER",
    "facts": "FACTS",
    "gne": "GNE",
    "indmach": "INDUCTION",
    "interface": "INTERFACE",
    "sub": "SUBSTATION",
}


def field_names(kind: str, version: int, mark: object = "") -> list[str]:
    """Return the names of the fields on one kind of line, or nothing if none of them is read."""
    layouts = _FIELDS.get(kind)
    return _for_version(layouts, version).replace("#", str(mark)).split() if layouts else []


def section_order(version: int) -> list[str]:
    """Return the tables in the order in which this version has them."""
    return _for_version(_SECTIONS, version).split()


def section_named(comment: str, word: str) -> str | None:
    """Return the table that a comment names after `word`, which is BEGIN or END OF."""
    title = " ".join(comment.upper().partition(word)[2].split())
    return next((table for table, pattern in _TITLES.items() if re.match(pattern, title)), None)


def _for_version(by_version: dict[int, str], version: int) -> str:
    return by_version[max((first for first in by_version if first <= version), default=min(by_version))]
