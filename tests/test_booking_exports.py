"""Exports in many languages, layouts and states. Each reads as the clean one does, or asks."""
# ruff: noqa: E501

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxrm._files.bookings import flags, records
from jaxrm._files.bookings.reader import read_export
from jaxrm._files.bookings.records import NEVER, UNDATED
from jaxrm._files.bookings.roles import SCHEMA
from jaxrm._files.cells import Remarks
from jaxrm._files.questions import Unclear
from jaxrm._pricing.calendar.store import opened

START = datetime.date(2025, 3, 1).toordinal()
TODAY = START + 79
FACTS = ["booked_on", "arrival", "nights", "price", "quantity", "cancelled_on"]


def synthetic(count=150):
    rng = np.random.default_rng(0)
    booked_on, lead = np.sort(START + rng.integers(0, 80, count)), rng.integers(1, 60, count)
    gone = booked_on + (rng.random(count) * lead).astype(int)
    return pd.DataFrame(
        {
            "id": [f"K{n}" for n in rng.choice(9000, count, replace=False) + 1000],
            "product": rng.choice(["Twin", "Suite"], count),
            "booked_on": booked_on,
            "arrival": booked_on + lead,
            "nights": rng.choice([1, 1, 2, 2, 3, 4, 7], count),
            "price": rng.integers(160, 320, count) / 2,
            "quantity": 1,
            "cancelled_on": np.where((rng.random(count) < 0.25) & (gone <= TODAY), gone, NEVER),
        }
    )


TRUE = synthetic()
GONE = TRUE["cancelled_on"] < NEVER
OTHER = np.arange(len(TRUE)) % 9 == 4  # some rows to treat differently


def dates(days, form="%Y-%m-%d"):
    return days.map(lambda day: "" if day == NEVER else records.as_date(day).strftime(form))


def export(headers, statuses="confirmed,cancelled", form="%Y-%m-%d", true=TRUE):
    """A table under these headers, where an empty one leaves its column out."""
    gone = true["cancelled_on"] < NEVER
    *live, cancelled = statuses.split(",")
    columns = [
        true["id"],
        dates(true["booked_on"], form),
        dates(true["arrival"], form),
        dates(true["arrival"] + true["nights"], form),
        true["nights"],
        true["price"],
        true["price"] * true["nights"] * true["quantity"],
        np.where(gone, cancelled, np.resize(live, len(true))),
        dates(true["cancelled_on"], form),
        true["product"],
    ]
    return pd.DataFrame({h: c for h, c in zip(headers.split(","), columns, strict=True) if h})


CLEAN = export("id,booked on,arrival,,nights,nightly rate,,status,cancelled on,room type")


@pytest.fixture
def read(tmp_path):
    def read(table, remarks=None, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (path := tmp_path / "export.csv").write_text(text, "utf-8")
        return read_export(path, remarks or Remarks(), **options).bookings()

    return read


def same(found, true=TRUE, names=FACTS):
    found, true = (x[names].round(6).sort_values(names).to_numpy().tolist() for x in (found, true))
    assert found == true


def questions(read, table, **options):
    with pytest.raises(Unclear) as refusal:
        read(table, **options)
    return refusal.value.questions


HEADERS = """\
Reservation #,Date Made,Check-In Date,Check-Out Date,,Room Rate,,Res. Status,Cancel Date,Room Type|Checked Out,In House,Due In,Canceled
Ref,Created,From,To,No. of nights,,Total (GBP),State,Cancelled,Room|Booked,CANC
bookingId,createdAt,startDate,endDate,,,totalPrice,bookingStatus,cancelledAt,roomTypeName|CONFIRMED,CHECKED_IN,CANCELLED_BY_GUEST
CONF_NO,BOOK_DT,ARR_DT,DEP_DT,LOS,ADR,ROOM_REVENUE,RES_STATUS,CXL_DT,ROOM_CATEGORY|RESERVED,CXL
Booking,Booked,Arrival,,Length of stay,,Amount,Cancelled?,Cancelled on,Category|no,yes
Confirmation code,Booked,Start date,End date,# of nights,,Earnings,Status,Cancellation date,Listing|Past guest,Currently hosting,Canceled by guest
Buchungsnummer,Buchungsdatum,Anreise,Abreise,Nächte,,Gesamtpreis,Status,Stornodatum,Zimmerkategorie|Bestätigt,Abgereist,Storniert
Res.-Nr.,Gebucht am,Anreisetag,,Anzahl Übernachtungen,Preis pro Nacht,,Buchungsstatus,Storniert am,Zimmertyp|gebucht,Storno
Reservierungsnummer,Erstellt am,Von,Bis,,,Preis,Status,Stornierungsdatum,Kategorie|ok,storniert
N° de réservation,Date de réservation,Date d'arrivée,Date de départ,Nuits,,Montant total,Statut,Date d'annulation,Type de chambre|Confirmée,Annulée
Référence,Réservé le,Arrivée,,Nombre de nuitées,Prix par nuit,Total TTC,État,Annulé le,Catégorie|Validée,Parti,Annulé
Localizador,Fecha de reserva,Fecha de entrada,Fecha de salida,Noches,,Importe,Estado,Fecha de cancelación,Tipo de habitación|Confirmada,Anulada
Nº reserva,Fecha de creación,Llegada,Salida,,Precio por noche,,Estado de la reserva,Fecha anulación,Habitación|Reservada,Cancelada
Numero prenotazione,Data prenotazione,Data di arrivo,Data di partenza,N. notti,,Importo totale,Stato,Data annullamento,Tipologia camera|Confermata,Annullata
Codice,Data,Arrivo,Partenza,Notti,Prezzo medio per notte,Totale,Stato,Data cancellazione,Codice camera|Confermata,Modificata,Cancellata
Número da reserva,Data da reserva,Chegada,Saída,Noites,Diária,Valor total,Situação,Data de cancelamento,Tipo de quarto|Confirmada,Cancelada
Reserveringsnummer,Geboekt op,Aankomst,Vertrek,Aantal nachten,,Totaalbedrag,Status,Annuleringsdatum,Kamertype|Bevestigd,Geannuleerd
Bokningsnummer,Bokningsdatum,Ankomst,Avresa,Antal nätter,Pris per natt,,Status,Avbokningsdatum,Rumstyp|Bekräftad,Avbokad
Bookingnummer,Oprettet,Ankomstdato,Afrejsedato,Nætter,,Beløb,Status,Annulleret,Værelsestype|Bekræftet,Annulleret
Numer rezerwacji,Data rezerwacji,Data przyjazdu,Data wyjazdu,Liczba nocy,Cena za noc,,Status,Data anulowania,Typ pokoju|Potwierdzona,Anulowana
Číslo rezervace,Datum rezervace,Příjezd,Odjezd,Počet nocí,,Cena celkem,Stav,Datum storna,Typ pokoje|Potvrzeno,Zrušeno
Azonosító,Booked,Érkezés,Távozás,Éjszakák,Ár,Összeg,Állapot,Lemondva,Room type|OK,Lemondva"""


@pytest.mark.parametrize("line", HEADERS.splitlines(), ids=lambda line: line[:12])
def test_headers_and_statuses_need_no_flag(read, line):
    table = export(*line.split("|"), form="%d.%m.%Y")
    same(read(table.iloc[:, ::-1]), names=[*FACTS, "id", "product"])


def test_columns_that_only_look_alike_are_passed_over(read):
    rng, arrival = np.random.default_rng(1), TRUE["arrival"]
    total = TRUE["price"] * TRUE["nights"]
    decoys = {
        "State": rng.choice(list("ABCDEFGHIJKLM"), len(TRUE)),
        "Payment status": rng.choice(["paid", "refunded"], len(TRUE)),
        "Date of birth": dates(arrival - rng.integers(7000, 20000, len(TRUE))),
        "Cancellation deadline": dates(arrival - 2),
        "Cancellation policy": rng.choice(["Free cancellation", "Non-refundable"], len(TRUE)),
        "Last modified": dates(TRUE["booked_on"] + 1),
        "Room no.": rng.integers(1, 30, len(TRUE)),
        "Adults": rng.integers(1, 3, len(TRUE)),
        "Rate": rng.choice(["BAR", "NRF"], len(TRUE)),
        "Commission": total * 0.15,
        "Price per person": TRUE["price"] / 2,
        "Total": total + 5,
        "Currency": "EUR",
        "Notes": "",
    }
    same(read(pd.DataFrame(decoys).join(CLEAN)), names=[*FACTS, "id", "product"])


def with_status(*labels):
    live = np.resize(labels[:-1], len(TRUE))
    return CLEAN.assign(status=np.where(GONE, labels[-1], live))


def half_swapped(days):
    """Day first, after a spreadsheet has taken for month first all that it could."""
    return days.map(
        lambda day: records.as_date(day).strftime(
            "%Y-%d-%m" if records.as_date(day).day <= 12 else "%d/%m/%Y"
        )
    )


def by_night(**headers):
    rows = TRUE.loc[TRUE.index.repeat(TRUE["nights"])]
    nth = rows.groupby(level=0).cumcount()
    table = CLEAN.loc[rows.index].assign(night=dates(rows["arrival"] + nth))
    table["nightly rate"] += 2 * (nth - (rows["nights"] - 1) / 2)
    return table.drop(columns=[k for k, v in headers.items() if not v]).rename(columns=headers)


NO_DATES = CLEAN.drop(columns="cancelled on")
AS_CLEAN = {
    "a price that grows": lambda: export("id,booked,arrival,,nights,,price,status,cancelled,"),
    "a price that does not": lambda: export(
        "id,booked,arrival,departure,,Price,,status,cancelled,"
    ),
    "a date and no status": lambda: CLEAN.drop(columns="status").rename(
        columns={"cancelled on": "Cancelled"}
    ),
    "a nameless date": lambda: CLEAN.rename(columns={"cancelled on": "dt4"}),
    "the last change": lambda: NO_DATES.assign(
        Modified=dates(TRUE["cancelled_on"].where(GONE, TRUE["booked_on"]))
    ),
    "1900 for no date": lambda: CLEAN.replace("", "1900-01-01").drop(columns="status"),
    "a dash for no date": lambda: CLEAN.replace("", "-"),
    "zeros for no date": lambda: CLEAN.replace("", "0000-00-00"),
    "a code with dates": lambda: with_status("ok", "X"),
    "numbers with dates": lambda: with_status(1, 4),
    "two-digit years": lambda: export(
        "id,booked,arrival,,nights,rate,,status,cancelled,", form="%d/%m/%y"
    ),
    "half swapped": lambda: CLEAN.assign(
        **{"booked on": half_swapped(TRUE["booked_on"]), "arrival": half_swapped(TRUE["arrival"])}
    ),
    "no nights if cancelled": lambda: CLEAN.assign(
        nights=TRUE["nights"].mask(GONE), departure=dates(TRUE["arrival"] + TRUE["nights"])
    ),
    "room numbers": lambda: CLEAN.assign(Rooms=101 + np.arange(len(TRUE)) % 7),
    "low room numbers": lambda: CLEAN.assign(Rooms=1 + np.arange(len(TRUE)) % 12),
    "rounded ids": lambda: CLEAN.assign(id="1.23457E+15"),
    "pasted twice": lambda: pd.concat([CLEAN, CLEAN[100:]]),
    "pasted thrice": lambda: pd.concat([CLEAN[:90], CLEAN[60:120], CLEAN[100:]]),
    "pasted and sorted": lambda: pd.concat([CLEAN, CLEAN]).sort_values("arrival"),
    "pasted after an older one": lambda: pd.concat(
        [CLEAN[:120].assign(status="confirmed", **{"cancelled on": ""}), CLEAN]
    ),
    "one row again": lambda: pd.concat([CLEAN, CLEAN[7:8]]),
    "a waiting list": lambda: pd.concat(
        [CLEAN, CLEAN[~GONE][:9].assign(id=list("abcdefghi"), status="Waitlist")]
    ),
    "a lead time": lambda: CLEAN.drop(columns="booked on").assign(
        LeadTime=TRUE["arrival"] - TRUE["booked_on"]
    ),
    "nights with their stay": lambda: by_night(night="Night of stay"),
    "nights, nameless": lambda: by_night(night="d9"),
    "nights alone": lambda: by_night(night="Stay date", arrival="", nights=""),
    "nights with no date": lambda: by_night(night=""),
}


@pytest.mark.parametrize("case", AS_CLEAN)
def test_a_messy_export_reads_as_the_clean_one(read, case):
    same(found := read(AS_CLEAN[case]()))
    assert set(found["product"]) in ({""}, {"Twin", "Suite"})


UNDATED_ROWS = TRUE.assign(cancelled_on=np.where(GONE, UNDATED, NEVER))
ASKED = {
    "codes": (
        lambda: with_status("C", "R", "X").drop(columns="cancelled on"),
        {"status": {"C": "live", "R": "live", "X": "cancelled"}},
    ),
    "a second live code": (lambda: with_status("C", "C", "W", "X"), {"status": {"W": "live"}}),
    "a date unnamed": (
        lambda: CLEAN.rename(columns={"booked on": "date_gen"}).sort_values("arrival"),
        {"columns": {"booked_on": "date_gen"}},
    ),
    "nights unnamed": (lambda: CLEAN.rename(columns={"nights": "q"}), {"columns": {"nights": "q"}}),
    "cancellations unnamed": (
        lambda: CLEAN.drop(columns="status").rename(columns={"cancelled on": "q"}),
        {"columns": {"cancelled_on": "q"}},
    ),
    "a total called nightly": (
        lambda: export("id,booked,arrival,,nights,,ADR,status,cancelled,"),
        {"columns": {"total_price": "ADR"}},
    ),
    "a rate called total": (
        lambda: export("id,booked,arrival,,nights,Total,,status,cancelled,"),
        {"columns": {"price": "Total"}},
    ),
    "guests called nights": (
        lambda: CLEAN.assign(nights=2, departure=dates(TRUE["arrival"] + TRUE["nights"])),
        {"columns": {"departure": "departure"}},
    ),
    "rooms or a room": (
        lambda: CLEAN.assign(Rooms=1 + np.arange(len(TRUE)) % 3),
        {"columns": {"quantity": None}},
    ),
    "a copy or a room": (lambda: pd.concat([CLEAN[:8], CLEAN[7:]]), {"repeated_rows": "once"}),
    "pasted with no ids": (
        lambda: pd.concat([CLEAN, CLEAN[100:]]).drop(columns="id"),
        {"repeated_rows": "once"},
    ),
    "a log of changes": (
        lambda: pd.concat([CLEAN[GONE][:3].assign(status="ok", **{"cancelled on": ""}), CLEAN]),
        {"repeated_rows": "once"},
    ),
    "a log of amendments": (
        lambda: pd.concat([CLEAN[~GONE][:3].assign(nights=9), CLEAN]),
        {"repeated_rows": "once"},
    ),
    "live, with a date": (lambda: CLEAN.assign(status="confirmed"), {"columns": {"status": None}}),
    "two hotels": (
        lambda: pd.concat([CLEAN.assign(Hotel="A"), CLEAN[:9].assign(Hotel="B")]),
        {"where": {"Hotel": "A"}},
    ),
    "midnight in UTC": (
        lambda: CLEAN.assign(arrival=dates(TRUE["arrival"] - 1, "%Y-%m-%dT15:00:00Z")),
        {"time_zone": "Asia/Tokyo"},
    ),
}


@pytest.mark.parametrize("case", ASKED)
def test_a_doubt_is_asked_and_its_answer_settles_it(read, case):
    table, answer = ASKED[case][0](), ASKED[case][1]
    (question,) = questions(read, table)
    if answer.keys() & {"status", "time_zone"}:  # only the user knows the value
        assert answer.keys() == question.answers[0].keys()
    else:
        assert answer in question.answers
    same(read(table, **answer), UNDATED_ROWS if case == "codes" else TRUE)


def test_a_flag_is_read_by_its_name_or_asked_about(read):
    table = NO_DATES.drop(columns="status")
    same(read(table.assign(is_canceled=GONE.astype(int))), UNDATED_ROWS)
    same(read(table.assign(Active=~GONE)), UNDATED_ROWS)
    (question,) = questions(read, table.assign(zz=GONE))
    assert question.answers[0] == {"columns": {"status": "zz"}}


def test_every_question_comes_at_once(read):
    table = (
        with_status("C", "R", "X").drop(columns="cancelled on").rename(columns={"booked on": "gen"})
    ).sort_values("arrival")
    table["arrival"] += "T15:00:00Z"
    asked = questions(read, table.assign(Currency=np.resize(["EUR", "USD"], len(table))))
    assert len(asked) == 4


def test_a_few_prices_in_another_currency_are_not_used(read):
    table = CLEAN.assign(Currency=np.where(TRUE.index < 5, "JPY", "EUR"))
    same(read(table), TRUE.assign(price=TRUE["price"].mask(TRUE.index < 5, 0)))


def test_blank_nights_on_cancelled_rows(read):
    same(
        read(CLEAN.assign(nights=TRUE["nights"].mask(GONE))),
        TRUE.assign(nights=TRUE["nights"].mask(GONE, 1)),
    )


def test_only_a_cancelled_row_may_lack_its_arrival(read):
    same(read(CLEAN.assign(arrival=CLEAN["arrival"].mask(GONE & OTHER))), TRUE[~(GONE & OTHER)])
    with pytest.raises(ValueError, match=r"line \d+: an empty cell is not a date"):
        read(CLEAN.assign(arrival=CLEAN["arrival"].mask(OTHER)))


def test_mistyped_years(read):
    last, remarks = TRUE.index[-1], Remarks()
    table = CLEAN.copy()
    table.loc[last, "booked on"] = "2062" + table["booked on"][last][4:]
    same(read(table, remarks))
    assert f"line {last + 2}" in remarks.warnings[0]
    table = CLEAN.copy()
    table.loc[GONE.idxmax(), "cancelled on"] = "2052-03-01"
    assert read(table)["cancelled_on"].eq(NEVER).equals(~GONE)
    for year in ("1970", "2024", "2052"):
        table.loc[last, "arrival"] = year + table["arrival"][last][4:]
        assert "Mend the year" in questions(read, table)[0].text
    swapped = CLEAN.rename(columns={"arrival": "booked on", "booked on": "arrival"})
    assert "is after the stay" in questions(read, swapped)[0].text


@pytest.mark.parametrize("price", ["rate,", ",total", "Price,", ",Price"])
def test_several_rooms_in_a_row(read, price):
    true = TRUE.assign(quantity=np.where(OTHER, 3, 1))
    table = export(f"id,booked,arrival,,nights,{price},status,cancelled,", true=true)
    same(read(table.assign(Rooms=true["quantity"])), true)
    same(read(table.assign(RoomNights=true["quantity"] * true["nights"])), true)
    same(read(table.assign(**{"Room Number": np.where(OTHER, "101, 103, 105", "7")})), true)


def test_a_row_for_each_room(read):
    """Equal rows of one id are rooms where other ids show that each room has a row."""
    true = pd.concat([TRUE, TRUE[OTHER][:5], TRUE[OTHER][5:].assign(price=70.0)]).sort_index()
    table = export("id,booked,arrival,,nights,rate,,status,cancelled,", true=true)
    same(read(table), true)
    same(read(table.assign(Rooms=np.where(OTHER, 2, 1)[true.index])), true)
    same(read(pd.concat([table, table[-40:]])), true)
    no_ids = pd.concat([table, table[-60:]]).drop(columns="id")
    same(read(no_ids, repeated_rows="once"), true)


def test_a_list_of_types_is_shared_by_their_usual_prices(read):
    found = read(
        "Book number,Booked on,Check-in,Check-out,Rooms,Price,Unit type\n"
        + "".join(
            f'{n},2026-03-14,2026-05-20,2026-05-22,{rooms},{total},"{kind}"\n'
            for n, (rooms, total, kind) in enumerate(
                [
                    (1, 100, "Single"),
                    (1, 200, "Double"),
                    (2, 360, "Single, Double"),
                    (2, 400, "2 x Double"),
                    (1, 90, "Loft, sea view"),
                ]
            )
        )
    )
    assert found["product"].tolist() == [
        "Single",
        "Double",
        "Single",
        "Double",
        "Double",
        "Double",
        "Loft, sea view",
    ]
    assert (found["price"].round(6).tolist(), set(found["quantity"])) == (
        [50, 100, 60, 120, 100, 100, 45],
        {1},
    )


def held(bookings, day, night):
    rows = bookings.query(
        f"booked_on <= {day} < cancelled_on and arrival <= {night} < arrival + nights"
    )
    return rows["quantity"].sum()


def on_the_books():
    rows = TRUE.loc[TRUE.index.repeat(TRUE["nights"])]
    rows = rows.assign(night=rows["arrival"] + rows.groupby(level=0).cumcount())
    rows = rows.merge(pd.Series(range(START + 30, TODAY + 1), name="day"), "cross")
    rows = rows.query("booked_on <= day < cancelled_on and day <= night")
    return rows.groupby(["day", "night"])["price"].agg(["size", "mean", "sum"]).reset_index()


@pytest.mark.parametrize(
    "headers",
    [
        "Snapshot date,Stay date,Rooms OTB,ADR,",
        "As of,Date,Rooms sold,,Revenue",
        "Date,Arrival,Rooms,Rate,",
        "Stichtag,Aufenthaltsdatum,Belegte Zimmer,,Umsatz",
    ],
)
def test_snapshots_give_the_rooms_held_on_every_day(read, headers):
    books = on_the_books()
    table = books.assign(day=dates(books["day"]), night=dates(books["night"]))
    found = read(table.set_axis(headers.split(","), axis=1).drop(columns=""))
    for day, lead in np.random.default_rng(0).integers((START + 30, 0), (TODAY + 1, 50), (25, 2)):
        assert held(found, day, day + lead) == held(TRUE, day, day + lead)
    assert found["price"][found["price"] > 0].between(80, 160).all()


def test_a_store_joins_each_mornings_snapshot(tmp_path):
    books = on_the_books().query(f"day > {TODAY - 4}")
    table = pd.DataFrame(
        {
            "As of": dates(books["day"]),
            "Night": dates(books["night"]),
            "OTB": books["size"],
            "ADR": books["mean"],
        }
    )
    for day, rows in table.groupby(books["day"]):
        with opened(tmp_path / "store") as memory:
            memory.add(read_export(rows, Remarks()), Remarks())
            memory.record(day, pd.DataFrame({"product": [""], "date": day, "price": 9}), Remarks())
    same(memory.export().bookings(), read_export(table, Remarks()).bookings())


def day(text):
    return datetime.date.fromisoformat(text).toordinal()


CANCELLED = day("2026-04-02")
# Each starts with a live booking made on 14 March for 20 May, and ends with another.
SYSTEMS = {
    "Airbnb": (
        "Date,Arriving by date,Type,Confirmation code,Booking date,Start date,End date,Nights,Listing,"
        "Currency,Amount,Paid out,Cleaning fee,Gross earnings\n"
        "05/21/2026,05/25/2026,Payout,,,,,,,EUR,,900,,\n"
        "05/21/2026,,Reservation,HM1,03/14/2026,05/20/2026,06/29/2026,40,Loft,EUR,2900,,50,3050\n"
        "06/21/2026,,Reservation,HM1,03/14/2026,05/20/2026,06/29/2026,40,Loft,EUR,970,,0,1000\n"
        "06/22/2026,,Adjustment,HM1,03/14/2026,05/20/2026,06/29/2026,40,Loft,EUR,-20,,,\n",
        ("HM1", "Loft", 40, 100, 1, [NEVER]),
    ),
    "Booking.com": (
        "Book number,Check-in,Check-out,Booked on,Status,Rooms,Price,Unit type,Duration (nights),"
        "Cancellation date\n"
        '11,2026-05-20,2026-05-23,2026-03-14 09:10:11,ok,2,"4,500 PHP",Twin,3,\n'
        '12,2026-05-21,2026-05-22,2026-03-15 23:00:00,cancelled_by_guest,1,"1,200.50 PHP",Twin,1,'
        "2026-04-02 10:00:00\n",
        ("11", "Twin", 3, 750, 2, [NEVER, CANCELLED]),
    ),
    "Cloudbeds": (
        "State,Reservation Number,Reservation Date,Check in Date,Check out Date,Nights,Room Number,"
        "Room Type,Accommodation Total,Grand Total,Status,Guest Status\n"
        'CA,A1,14/03/2026,20/05/2026,22/05/2026,2,"101, 103, 105",Dorm,270,320,Confirmed,Not checked in\n'
        "NY,A2,15/03/2026,20/05/2026,22/05/2026,2,N/A,Dorm,90,120,Cancelled,\n",
        ("A1", "Dorm", 2, 45, 3, [NEVER, UNDATED]),
    ),
    "Mews": (
        "Number;Identifier;Created;Confirmed;Arrival;Departure;Count (nights);Requested category;Space number;Rate;"
        "Average rate (nightly);Total amount;Status;Canceled\n"
        "1;x;14.03.2026 08:00;16.03.2026;20.05.2026 15:00;24.05.2026 11:00;4;Suite;1;Flex;110,5;500;Checked in;\n"
        "2;y;15.03.2026 08:00;;20.05.2026 15:00;24.05.2026 11:00;4;Suite;2;Flex;99;396;Canceled;02.04.2026\n",
        ("x", "Suite", 4, 110.5, 1, [NEVER, CANCELLED]),
    ),
    "Mews, as a database": (
        "Id,StartUtc,EndUtc,CreatedUtc,NightCount,NightCost_Sum,CancellationReason,ReservationState\n"
        "a,2026-05-20 13:00:00.0,2026-05-22 09:00:00.0,2026-03-13 23:30:00.0,2,240,NULL,1\n"
        "b,2026-05-20 13:00:00.0,2026-05-22 09:00:00.0,2026-03-14 09:00:00.0,2,240,0,4\n",
        ("a", "", 2, 120, 1, [NEVER, UNDATED]),
    ),
    "Opera": (
        "RESV_NAME_ID,INSERT_DATE,BEGIN_DATE,END_DATE,ROOM,NO_OF_ROOMS,ROOM_CATEGORY_LABEL,SHARE_AMOUNT,RESV_STATUS\n"
        "7,14-MAR-26,20-MAY-26,22-MAY-26,1,2,KING,130,RESERVED\n"
        "5,14-MAR-26,20-MAY-26,22-MAY-26,9001,1,PM,0,CHECKED IN\n"
        "6,14-MAR-26,20-MAY-26,22-MAY-26,,1,KING,130,WAITLIST\n"
        "8,14-MAR-26,21-MAY-26,22-MAY-26,,1,KING,130,NO SHOW\n",
        ("7", "KING", 2, 130, 2, [NEVER, day("2026-05-21")]),
    ),
    "Blastness": (
        "Codice,Status,Stato,Arrivo,Partenza,Data,Data acquisto,Notti,Camere,Totale,Totale servizi,"
        "Prezzo medio per notte,Codice camera,Camera,Data Ultima Modifica/Cancellazione\n"
        + '1,Confermata,IT,20/05/2026,22/05/2026,14/03/2026 10:00:00,,2,2,"200,00","5,00","100,00",DBL,Doppia,15/03/2026 10:00:00\n'
        * 2
        + '1,Cancellata,IT,20/05/2026,22/05/2026,14/03/2026 10:00:00,,0,2,"0,00","0,00","0,00",DBL,Doppia,02/04/2026 10:00:00\n',
        ("1", "DBL", 2, 100, 1, [NEVER, NEVER, CANCELLED]),
    ),
    "pretix": (
        "Order code,Position ID,Status,Order date,Order time,Date,Start date,End date,Product,"
        "Variation,Price\n"
        "AB,1,paid,2026-03-14,10:00:00,Gala,2026-05-20 19:00:00,2026-05-20 22:00:00,Seat,Front,23\n"
        "AB,2,canceled,2026-03-14,10:00:00,Gala,2026-05-20 19:00:00,2026-05-20 22:00:00,Seat,,23\n",
        ("AB-1", "Seat Front", 1, 23, 1, [NEVER, UNDATED]),
    ),
    "Eventbrite": (
        "Order #,Order Date,Quantity,Ticket Type,Total Paid,Fees Paid,Attendee Status\n"
        "5,2026-03-14 10:00:00-07:00,2,General,54.00,4.00,Attending\n"
        "6,2026-03-15 10:00:00-07:00,1,General,27.00,2.00,Not Attending\n",
        ("5", "General", 1, 25, 2, [NEVER, UNDATED]),
    ),
    "Eventbrite, newer": (
        "Order no.,Attendee no.,Order date,Event start date,Ticket quantity,Ticket type,Ticket price\n"
        "5,51,2026-03-14 10:00:00,2026-05-20,2,General,25.00\n",
        ("51", "General", 1, 25, 2, [NEVER]),
    ),
    "Shopify": (
        "Name,Financial Status,Created at,Discount Amount,Lineitem quantity,Lineitem name,Lineitem price,"
        "Lineitem sku,Cancelled at,Lineitem discount\n"
        "#1,paid,2026-03-14 23:30:00 -0500,10.00,4,Mug,10.00,,,0\n"
        "#1,,,,1,Pen,10.00,PEN,,0\n"
        "#2,paid,2026-03-15 10:00:00 -0500,0,1,Cup,10.00,,2026-04-02 09:00:00 -0500,0\n"
        "#2,,,,1,Pen,5.00,PEN,,0\n",
        ("#1", "Mug", 1, 8, 4, [NEVER, NEVER, CANCELLED, CANCELLED]),
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_known_systems_need_no_columns(read, system):
    text, (*first, cancelled_on) = SYSTEMS[system]
    dated = {"event_date": "2026-05-20"} if system in ("Eventbrite", "Shopify") else {}
    rows = read(text, time_zone="Europe/Prague", **dated)
    assert rows.loc[0, ["id", "product", "nights", "price", "quantity"]].tolist() == first
    assert rows.loc[0, ["booked_on", "arrival"]].tolist() == [day("2026-03-14"), day("2026-05-20")]
    assert rows["cancelled_on"].tolist() == cancelled_on


def test_goods_are_used_on_the_day_of_their_order(read):
    rows = read(SYSTEMS["Shopify"][0], columns={"arrival": "Created at"})
    assert rows["arrival"].equals(rows["booked_on"])


def test_the_sheet_of_positions_is_found(tmp_path):
    positions = pd.DataFrame(
        columns := [line.split(",") for line in SYSTEMS["pretix"][0].split("\n")[1:3]]
    )
    positions.columns = SYSTEMS["pretix"][0].split("\n")[0].split(",")
    orders = positions[["Order code", "Status", "Order date"]].assign(
        **{"Order total": 46, "Payment date": ""}
    )
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, sheet in {
            "Orders": orders,
            "Order positions": positions,
            "Order fees": orders.assign(Price=1),
        }.items():
            sheet.to_excel(book, sheet_name=name, index=False)
    assert read_export(tmp_path / "book.xlsx", Remarks()).rows["price"].tolist() == [23] * len(
        columns
    )


@pytest.mark.parametrize("parts", ["y+m+d", "d+m+y", "m+d+y"])
def test_columns_are_joined_added_and_filtered(read, parts):
    rows = read(
        "site,y,m,d,a,b,ahead,eur,state,when\nA,2026,July,4,1,2,10,80,Gone home,2026-07-07\n"
        "B,2026,July,5,1,0,3,80,Canceled,2026-07-03\nA,2026,Mai,6,0,1,0,0,No-Show,2026-05-06\n",
        columns={"arrival": parts, "nights": "a+b", "lead_time": "ahead", "price": "eur"}
        | {"status": "state", "status_date": "when"},
        where={"site": "A"},
        status={"gone home": "live"},
    )
    assert rows[["booked_on", "arrival", "nights", "cancelled_on"]].to_numpy().tolist() == [
        [day("2026-06-24"), day("2026-07-04"), 3, NEVER],
        [day("2026-05-06"), day("2026-05-06"), 1, day("2026-05-06")],
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("booked_on,price\n2026-01-01,5", {}, "(?s)date of arrival.*event_date"),
        ("arrival,price\n2026-01-01,5", {}, "the date booked"),
        (
            "Date,Type,Confirmation Code,Start Date,Nights,Amount,Paid Out\n01/14/2025,Payout,,,,,9\n01/14/2025,Reservation,X,01/13/2025,4,9,",
            {},
            "^No column gives the date booked",
        ),
        ("arrival,lead_time,tax\n2026-01-01,5,7", {}, "price.*'tax'"),
        (
            "arrival,lead_time,price\n2026-01-01,1,7\n2026-01-01,1.5,7",
            {},
            "line 3: '1.5' cannot be lead_time",
        ),
        ("arrival,departure,lead_time,price\n2026-01-05,2026-01-04,1,7", {}, "before the arrival"),
        ("arrival,lead_time,price\n2026-01-01,1,7", {"columns": {"price": "x"}}, "price=x"),
        ("arrival,lead_time,price\n2026-01-01,1,7", {"columns": {"cost": "x"}}, "unknown role"),
        ("arrival,lead_time,price\n2026-01-01,1,7", {"status": {"x": "gone"}}, "not 'gone'"),
        ("y,m,d,lead_time,price\n2026,2,30,1,7", {"columns": {"arrival": "y+m+d"}}, "not a date"),
    ],
)
def test_bad_exports_are_refused_by_name(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_help_lists_every_role():
    assert set(flags.ROLES) == set(SCHEMA.roles)


PLAIN = export("id,booked on,arrival,,nights,,total,status,cancelled on,")
BY_RATE = export("id,booked on,arrival,departure,,rate,,status,cancelled on,")
NO_NIGHTS, NO_STATUS = PLAIN.drop(columns="nights"), PLAIN.drop(columns=["status", "cancelled on"])
END = TRUE["arrival"] + TRUE["nights"]
DUE = TRUE.index == TRUE["arrival"].mask(GONE, 0).idxmax()
ROOMS = TRUE.assign(quantity=1 + OTHER)
TWO = PLAIN.assign(total=PLAIN["total"] * ROOMS["quantity"])
WRITTEN_OTHERWISE = {
    "nights in words": (NO_NIGHTS.assign(Stay=TRUE["nights"].map("{} nights".format)), TRUE),
    "a last night": (NO_NIGHTS.assign(**{"Last night": dates(END - 1)}), TRUE),
    "a range": (
        NO_NIGHTS.drop(columns="arrival").assign(Stay=PLAIN["arrival"] + " 15:00 to " + dates(END)),
        TRUE,
    ),
    "a time entered": (PLAIN.rename(columns={"booked on": "Time Entered"}), TRUE),
    "no name known": (export(",q1,q2,q3,,,q4,status,cancelled on,"), TRUE),
    "a lapsed option": (PLAIN.assign(status=np.where(GONE, "Option expired", "Option")), TRUE),
    "a reason alone": (NO_STATUS.assign(**{"Cancellation reason": np.where(GONE, "Ill", "")}), UNDATED_ROWS),
    "two flags": (NO_STATUS.assign(Cancelled=GONE & ~OTHER, Void=GONE & OTHER), UNDATED_ROWS),
    "a price for each guest": (PLAIN.assign(**{"Price per person": TRUE["price"] / 2}), TRUE),
    "rooms in words": (TWO.assign(Rooms=ROOMS["quantity"].map("{} rooms".format)), ROOMS),
    "room nights unnamed": (TWO.assign(zq=ROOMS["quantity"] * TRUE["nights"]), ROOMS),
}  # fmt: skip
CONTRADICTED = {
    "a list rate": (PLAIN.assign(rate=TRUE["price"] * 1.3), "different prices"),
    "a deposit": (PLAIN.drop(columns="total").assign(Paid=PLAIN["total"] / 4, Price=PLAIN["total"]), "different prices"),
    "a refund's row": (pd.concat([PLAIN, PLAIN[DUE].assign(id="Z", total=-PLAIN["total"][DUE])]), "is negative"),
    "a mistyped year": (BY_RATE.assign(departure=dates(END + 365 * DUE)), "a year or more"),
    "mistyped nights": (BY_RATE.assign(nights=TRUE["nights"] + 20 * DUE), "departure less arrival"),
    "weeks": (NO_NIGHTS.assign(Duration=TRUE["nights"].map("{} weeks".format)), "length of a stay"),
    "a qualified status": (PLAIN.assign(status=np.where(OTHER, "Paid back", PLAIN["status"])), "unknown statuses"),
    "a blank status": (NO_STATUS.assign(status=np.where(GONE, "", "OK")), "a blank"),
    "a remark": (NO_STATUS.assign(Notes=np.where(GONE, "cancelled, see ", "see ") + TRUE["id"]), "mark cancellations"),
}  # fmt: skip


@pytest.mark.parametrize("case", WRITTEN_OTHERWISE)
def test_a_fact_that_is_written_otherwise_is_read(read, case):
    table, true = WRITTEN_OTHERWISE[case]
    same(read(table), true)


def test_counted_room_types_are_rooms(read):
    found = read(TWO.assign(**{"room type": ROOMS["quantity"].map("{} x Twin".format)}))
    assert (len(found), *found["product"].unique()) == (ROOMS["quantity"].sum(), "Twin")


@pytest.mark.parametrize("case", CONTRADICTED)
def test_a_reading_that_the_file_contradicts_is_refused(read, case):
    table, message = CONTRADICTED[case]
    with pytest.raises(ValueError, match=message):
        read(table)
