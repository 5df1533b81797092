"""The words that headers are made of, in English, Spanish, Portuguese, French and German.

They are in lower case and without accents. A phrase is written as one word: "aftercall" matches "After Call".
"""

from __future__ import annotations

from enum import Enum, auto


class Word(Enum):
    """What a word of a header means."""

    # Counts
    CALL = auto()
    VOLUME = auto()
    OFFERED = auto()
    FORECAST = auto()
    ACTUAL = auto()
    QUEUED = auto()
    ANSWERED = auto()
    HANDLED = auto()
    ABANDONED = auto()
    COUNT = auto()

    # Durations
    AHT = auto()
    HANDLE = auto()
    TALK = auto()
    WRAP = auto()
    HOLD = auto()
    WAIT = auto()
    PATIENCE = auto()
    DURATION = auto()
    AVERAGE = auto()
    TOTAL = auto()

    # People
    AGENTS = auto()
    PERSON = auto()
    SCHEDULED = auto()
    HEADCOUNT = auto()
    SHRINKAGE = auto()

    # Labels
    QUEUE = auto()
    GROUP = auto()
    CHANNEL = auto()
    OUTCOME = auto()
    NAME = auto()
    ID = auto()

    # The calendar
    TIME = auto()
    DATE = auto()
    INTERVAL = auto()
    START = auto()
    END = auto()
    YEAR = auto()
    MONTH = auto()
    WEEK = auto()
    DAY = auto()
    HOUR = auto()
    MINUTE = auto()

    # Only in logs
    ARRIVAL = auto()
    SERVICE = auto()
    BILLED = auto()
    MENU = auto()
    POSITION = auto()
    MOMENT = auto()
    TO = auto()
    DIRECTION = auto()
    TYPE = auto()
    INBOUND = auto()
    OUTBOUND = auto()
    EVENT = auto()
    APPLICATION = auto()
    PARENT = auto()
    CUSTOMER = auto()

    # Only in tables of shifts
    SHIFT = auto()
    BREAK = auto()
    WINDOW = auto()
    COST = auto()
    PAY = auto()
    RATE = auto()
    PAID = auto()
    MOST = auto()
    FEWEST = auto()

    # Words that change the sense of the others, and those that do not
    PERCENT = auto()
    OTHER = auto()
    INCLUDING = auto()
    EXCLUDING = auto()
    NEUTRAL = auto()
    LINK = auto()


_SPELLINGS = {
    Word.CALL: """call calls contact contacts interaction interactions task tasks llamada llamadas contactos
        interacciones chamada chamadas ligacao ligacoes contatos interacoes appel appels anruf anrufe kontakt kontakte
        gesprache gespraeche chiamate""",
    Word.VOLUME: "volume volumes vol demand volumen demanda trafico volumetria volumetrie aufkommen",
    Word.OFFERED: """offered offer offers incoming inbound received presented arrivals arrived nco
        recibido recibidos recibidas ofrecidas ofrecidos ofertadas entrantes entrante presentadas ingresadas
        recebida recebidas recebidos oferecidas oferecidos recus recues recu offerts presentes entrants
        angeboten angebotene eingehend eingehende eingegangen eingegangene ankommende eingang""",
    Word.FORECAST: """forecast forecasted fcst predicted expected pronostico pronosticadas prevision previsions previsto
        previstas previstos previsao prevu prevus prognose""",
    Word.ACTUAL: "actual actuals real reales realizado reel reels ist",
    Word.QUEUED: "queued entered",
    Word.ANSWERED: """acd answered answer ans accepted contestados contestadas atendidas atendidos respondidas repondus
        decroches angenommen angenommene beantwortet beantwortete""",
    Word.HANDLED: "handled nch traites gestionadas tratadas bearbeitet bearbeitete",
    Word.ABANDONED: """aban aband abandoned abandon abandons abn abd lost abandonados abandonadas abandono abandonos
        perdidas abandonnes perdus abgebrochen abgebrochene aufleger aufgelegt verloren verlorene""",
    Word.COUNT: """no n nr nb nbr num number count qty quantity numero nro cantidad cant quantidade qtd qtde nombre
        anzahl""",
    Word.AHT: "aht tmo tma dmt",
    Word.HANDLE: """handle handling servicetime atencion operacion gestion manejo atendimento tratamento operacao
        operacional operativo traitement bearbeitung""",
    Word.TALK: """talk talking att acdtime tasktime conversacion hablado habla conversacao conversa falado conversation
        communication dmc gesprach gespraech""",
    Word.WRAP: """acw wrap wrapup afterwork aftercall aftercallwork aftercontactwork aftertask postcall postllamada
        posatendimento poschamada postappel posttraitement nachbearbeitung nacharbeit""",
    Word.HOLD: "hold held retencion retencao garde miseenattente halte halten",
    Word.WAIT: "wait waiting asa speed delay ring espera tme attente dma warte wartezeit",
    Word.PATIENCE: "patience paciencia geduld",
    Word.DURATION: "duration length dur granularity duracion duracao duree dauer lange",
    Word.AVERAGE: """avg ave average mean medio promedio prom moyen moyenne moy durchschnitt durchschnittlich
        durchschnittliche durchschn mittlere mittel ø media""",
    Word.TOTAL: "total totals sum totales totale totaux suma soma somme gesamt summe",
    Word.AGENTS: """agents staff staffed staffing servers people agentes asesores operadores ejecutivos dotacion atendentes
        conseillers effectif effectifs agenten besetzung""",
    Word.PERSON: "agent employee person rep agente asesor operador atendente conseiller mitarbeiter",
    Word.SCHEDULED: "scheduled planned rostered programados escalados planifies geplant geplante",
    Word.HEADCOUNT: "fte ftes headcount hc heads",
    Word.SHRINKAGE: "shrinkage shrink reductores merma encolhimento schwund",
    Word.QUEUE: """queue skill split splitskill skillgroup team lob workgroup campaign cola fila filedattente
        warteschlange""",
    Word.GROUP: """line group segment department dept service site product brand language market region business
        linea grupo segmento departamento servicio campana equipo habilidad area linha servico campanha equipe celula
        produto producto file ligne groupe campagne competence activite leitung gruppe abteilung bereich kampagne
        hotline standort""",
    Word.CHANNEL: "channel channeltype mediatype canal kanal",
    Word.OUTCOME: "outcome result status disposition resultado estado resultat ergebnis",
    Word.NAME: "name nome nom",
    Word.ID: "id ref code key index row unnamed codigo",
    Word.TIME: "time timestamp datetime ts timeofday tiempo tempo temps zeit uhrzeit horario horaire horodatage",
    Word.DATE: "date fecha data datum",
    Word.INTERVAL: """interval period slot bucket quarterhour halfhour intervalo periodo franja tramo faixa mediahora
        intervalle periode tranche creneau intervall zeitraum""",
    Word.START: "start starting begin beginning from inicio desde entrada debut beginn anfang von",
    Word.END: "end ending stop finish to until fin fim hasta ate salida saida termino ende bis",
    Word.YEAR: "year yr yyyy ano anio annee jahr",
    Word.MONTH: "month mes mois monat",
    Word.WEEK: "week weekday dayofweek dow semana semaine woche wochentag kw",
    Word.DAY: "day dayofmonth diadelmes diadomes jourdumois dd dia jour tag",
    Word.HOUR: "hour hr hourofday hora heure stunde",
    Word.MINUTE: "minute minuto",
    Word.PERCENT: "percent percentage pct rate ratio share tasa porcentaje taxa percentual taux quote anteil prozent",
    Word.OTHER: """outbound outgoing transfer transfers transferred short max maximum minimum longest peak sla sl level
        target goal threshold within variance var diff difference delta error accuracy deviation std upper lower
        repeat callback callbacks missed blocked overflow previous prior last ly cumulative occupancy utilization
        required needed cost flag holiday weekend temperature score position size depth not
        salientes transferidas nivel objetivo meta festivo feriado feriados findesemana fimdesemana requeridos
        efetuadas necessarios sortants niveau objectif ferie requis ausgehend ausgehende ziel feiertag""",
    Word.INCLUDING: "incl inc including includes incluyendo incluindo inkl inklusive",
    Word.EXCLUDING: "excl exc ex excluding excludes without net less sin excluyendo sem excluindo hors sans ohne exkl",
    Word.NEUTRAL: "utc gmt local hh mm ss hhmm hhmmss mmss",
    Word.LINK: "of per in the by for de del la las los en por da das do dos em d du des le les par der die im pro",
}
MEANINGS = {spelling: word for word, spellings in _SPELLINGS.items() for spelling in spellings.split()}

# What words mean in a log or a table of shifts, besides any meaning above. In a table of intervals they may name a queue.
_FURTHER_SPELLINGS = {
    Word.ARRIVAL: """arrival arrive arrived entry offered received created opened initiation initiated calldate checkin
        admitted admission admit submitted registered llegada ingreso chegada arrivee ankunft eingang aufnahme""",
    Word.QUEUE: "q queued enqueue enqueued enterqueue",
    Word.ANSWERED: "connect connected pickup picked respuesta resposta reponse decroche annahme",
    Word.ABANDONED: "cancel canceled cancelled reneged",
    Word.SERVICE: "ser service svc serving talk conversation interaction",
    Word.BILLED: "billsec billed",
    Word.DURATION: "stay los latency elapsed estancia sejour verweildauer",
    Word.END: """exit ended disconnect disconnected hangup released complete completed completion left terminated closed
        resolved finished dequeue dequeued discharge discharged departure departed checkout ends out alta sortie
        entlassung""",
    Word.START: "starts started begins",
    Word.MENU: "vru ivr",
    Word.POSITION: "position",
    Word.MOMENT: "at timestamp stamp epoch",
    Word.TO: "to",
    Word.PERSON: "server operator user answeredby dstchannel member teller",
    Word.WAIT: "ringing waited",
    Word.DIRECTION: "direction dir inout initiationmethod direccion sentido direcao sens richtung",
    Word.TYPE: "type kind method tipo typ art",
    Word.INBOUND: "inbound incoming entrante entrant eingehend",
    Word.OUTBOUND: "outbound outgoing saliente sortant ausgehend",
    Word.EVENT: "event action activity verb evento evenement ereignis",
    Word.APPLICATION: "lastapp",
    Word.CALL: "session conversation interaction chat unique linked ucid request",
    Word.ID: "uuid guid sid ucid identifier reference",
    Word.PARENT: "linked initial master parent root",
    Word.CUSTOMER: "customer caller client patient account phone",
    Word.SHIFT: "shift shifts turno schicht dienst poste vacation",
    Word.BREAK: "break breaks lunch pause pausen meal descanso almuerzo comida pausa almoco repas mittagspause",
    Word.WINDOW: "window between ventana janela fenetre fenster",
    Word.COST: "cost costs price coste costo custo cout kosten preis",
    Word.PAY: "pay salary salario sueldo pago salaire",
    Word.RATE: "rate wage wages tarifa taux tarif lohn satz",
    Word.HOUR: "hourly horaire stunden hours hrs h",
    Word.DAY: "days daily weekdays dias jours tage wochentage",
    Word.PAID: "paid",
    Word.MOST: "max maximum maximo maximal cap limit most available",
    Word.FEWEST: "min minimum minimo",
    Word.LINK: "is has",
}
FURTHER_MEANINGS = {
    spelling: {word for word, others in _FURTHER_SPELLINGS.items() if spelling in others.split()}
    for spellings in _FURTHER_SPELLINGS.values()
    for spelling in spellings.split()
}

# These count calls when they stand alone, and name a queue beside other words: "Chats", but "Chats AHT".
KINDS_OF_CONTACT = {"tickets", "cases", "chats", "emails", "messages", "conversations", "requests", "atendimentos"}

_UNIT_SPELLINGS = {
    "us": "usec micros microseconds",
    "ms": "ms msec millis milliseconds milisegundos millisecondes millisekunden",
    "s": "s sec secs second seconds seg segs segundos sek sekunden secondes",
    "min": "m min mins minute minutes minutos minuten",
    "h": "hr hrs hours horas heures stunden",
    "days": "days dias jours tage",
    "weeks": "weeks semanas semaines wochen",
}
UNIT_OF = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}
